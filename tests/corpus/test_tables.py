import json

import numpy as np
import pytest

from sgmm.base.errors import InputError
from sgmm.base.ledger import Ledger, Origin
from sgmm.corpus.check import check_corpus
from sgmm.corpus.formats.tiers import textgrid
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings

CSV = 'path,text,speaker\na.wav,"go, go",x\nb é.wav,"""home""",y\n'
TSV = 'path\ttext\tspeaker\na.wav\tgo, go\tx\nb é.wav\t"home\ty\n'
OBJECTS = [
    {"audio_filepath": "a.wav", "text": "go, go", "speaker": "x", "duration": 0.1},
    {"audio": {"path": "b é.wav"}, "sentence": "home", "speaker_id": "y"},
]


@pytest.fixture
def load(write, tmp_path):
    def run(files, test_only=False, name="folder", **keys):
        for path, content in files.items():
            write(f"root/{path}", content)
        lexicon = str(write("lexicon", "go g o\nhome h o m\n"))
        keys = {"test" if test_only else "root": str(tmp_path / "root")} | keys
        return load_corpus(DataSettings(name, lexicon=lexicon, **keys), test_only=test_only)

    return run


def ids(corpus):
    return [[each.id for each in found] for found in corpus.sets.values()]


@pytest.mark.parametrize(
    "saved",
    [
        CSV,
        CSV.replace("\n", "\r\n").encode("utf-16"),
        CSV.encode("cp1252"),
        "sep=;\nOur recordings;;\n;;\n" + TSV.replace("\t", ";").replace('"', ""),
        CSV.replace("path,text,speaker", '"File Name", TRANSCRIPT ,Speaker ID'),
        CSV.replace("go, go", "go,\ngo") + "path,text,speaker\n",
        CSV.replace("a.wav", "A").replace("b é", "C:\\mine\\b e\u0301"),
        TSV,
        TSV.replace("\t", "|"),
        "\tspeaker\ttext\tpath\n0\tx\tgo go\ta.wav\n1\ty\thome\tb é.wav\n",
        "\n".join(map(json.dumps, OBJECTS)),
        json.dumps(OBJECTS, indent=1),
    ],
)
def test_tables_as_people_save_them(load, saved):
    test = load({"a.wav": 0.5, "b é.wav": 0.5, "list.csv": saved}, test_only=True).test
    found = [(each.id, each.speaker, each.words, each.end) for each in test]
    assert found == [("a", "x", ("go", "go"), None), ("b_é", "y", ("home",), None)]


@pytest.mark.parametrize("mark", [" ", "\t", ": ", "|", ",", ";"])
def test_a_list_needs_no_header(load, write, mark):
    write("a", "not the corpus's")
    listed = f"# ours\na{mark}go, go\nb é.wav{mark}home\n"
    corpus = load({"a.wav": 0.5, "b é.wav": 0.5, "transcripts.txt": listed}, test_only=True)
    assert [each.words for each in corpus.test] == [("go", "go"), ("home",)]


def test_common_voice(load, tmp_path):
    header = "client_id\tpath\tsentence_id\tsentence\tup_votes\tgender\tsegment\n"
    files = {f"clips/{name}.mp3": 0.5 for name in ("train", "dev", "test", "other")}
    for name in ("train", "dev", "test", "other", "validated", "invalidated"):
        files[f"{name}.tsv"] = f'{header}{name}\t{name}.mp3\t7\t"Go," go.\t2\tfemale_feminine\t\n'
    corpus = load(files | {"clip_durations.tsv": "clip\tduration[ms]\n"})
    assert ids(corpus) == [["train"], ["dev"], ["test"]] and corpus.genders["dev"] == "f"
    assert corpus.train[0].words == ("go", "go")
    assert ids(load({}, train="other.tsv")) == [["other"], ["dev"], ["test"]]
    assert ids(load({}, True, root=str(tmp_path / "root"), test=None)) == [[], ["dev"], ["test"]]


@pytest.mark.parametrize("form", ["a table in each", "one table", "a column of sets"])
def test_hugging_face_folders(load, form):
    names = ("train", "validation", "test")
    home = "all" if form == "a column of sets" else "{}"
    files = {f"{home.format(name)}/{name}.wav": 0.5 for name in names}
    if form == "a table in each":
        files |= {f"{n}/metadata.csv": f"file_name,transcription\n{n}.wav,go" for n in names}
    else:
        rows = "".join(f"{home.format(n)}/{n}.wav,go,{n * (home == 'all')}\n" for n in names)
        files["metadata.csv"] = f"file_name,text,split\n{rows}"
    corpus = load(files | {f"{home.format('train')}/spare.wav": 0.5})
    assert [[each.source.stem for each in s] for s in corpus.sets.values()] == [[n] for n in names]
    assert any("left out, having no transcript (1)" in note for note in corpus.notes)


def test_nemo_manifests_cut_long_recordings(load, tmp_path):
    row = {"audio_filepath": str(tmp_path / "root/a.wav"), "text": "go", "duration": 0.5}
    manifest = "\n".join(json.dumps(row | {"offset": offset}) for offset in (0, 1.25))
    files = {"a.wav": 2.0, "m.json": manifest}
    test = load(files, test_only=True, test=str(tmp_path / "root/m.json")).test
    assert [(each.start, each.end) for each in test] == [(0, 0.5), (1.25, 1.75)]


def test_transcripts_beside_the_audio_win_unless_a_table_is_asked_for(load):
    files = {"a.wav": 0.5, "a.txt": "home", "metadata.csv": "path,text\na.wav,go"}
    assert load(files, True).test[0].words == ("home",)
    assert load(files, True, name="table").test[0].words == ("go",)


def test_asterisk_prompts_as_debian_installs_them(load, tmp_path):
    voice = "share/asterisk/sounds/es_MX_f_Ana"
    files = {f"{voice}/{name}.wav": 0.5 for name in ("go", "digits/go", "beep", "0", "hush")}
    files["share/doc/asterisk-core-sounds-es/core-sounds-es.txt"] = (
        "; Sounds\n\ngo: ...Go (firmly)\ndigits/go: home [+]\nbeep: [a short tone]\n"
        "0: go\n0: home\nhush: (1 second of silence)\nnever: go\n"
    )
    for folder in ("root", f"root/{voice}"):
        corpus = load(files, True, test=str(tmp_path / folder))
        found = {each.id: each.words for each in corpus.test}
        assert found == {"beep": ("[a_short_tone]",), "digits-go": ("home",), "go": ("go",)}
        assert {each.speaker for each in corpus.test} == {"es_MX_f_Ana"}
        assert any("listed twice (1): 0" in note for note in corpus.notes)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("path,text\na.wav,go, go\n", "csv:2: more cells than the header's 2"),
        ('path,text\na.wav,"go\n', "csv:2: a quote is not closed"),
        ("path,text\na.wav;go\n", "csv:2: this row is not parted by ','"),
        ("path,text,Text\na.wav,go,home\n", "csv:1: two columns are named"),
        ("path,text\nc.wav,go\n", "csv:2: no audio for 'c.wav'"),
        ("path,text\na.wav,go\na,home\n", "csv:3: 'a' is listed already, on line 2"),
        ("path,text,start\na.wav,go,soon\n", "csv:2: the start must be in seconds"),
        ("path,text,start,end\na.wav,go,0,0.2\na.wav,go,,0.4", "csv:3: the segment has no start"),
        ("Datei,Satz\na.wav,go\n", "csv:1: no audio for 'Datei'; if this is a header, name"),
        ("a.wav|x|go\n", "csv:1: cannot tell which columns"),
        ('{"path": "a.wav", "said": "go"}', "csv:1: no text among 'path', 'said'"),
        ('{"path": "a.wav", "text": ["go"]}', "csv:1: 'text' must be text"),
        ('\n{"path": "a.wav", "text": "go', "csv:2: not valid JSON"),
    ],
)
def test_refusals(load, tmp_path, saved, cause):
    with pytest.raises(InputError, match=cause):
        load({"a.wav": 0.5, "list.csv": saved}, test_only=True)
    assert len(check_corpus(DataSettings("table", test=str(tmp_path / "root"))).problems) == 1


def test_speakers_that_differ_only_in_case_are_noted(load):
    corpus = load({"a.wav": 0.5, "b é.wav": 0.5, "list.csv": CSV.replace(",y", ",X")}, True)
    assert any("only in letter case (2): X, x" in note for note in corpus.notes)


def test_a_choice_of_tables_is_not_guessed(load, tmp_path):
    files = {"a.wav": 0.5, "one.csv": "path,text\na.wav,go", "two.csv": "path,text\na.wav,home"}
    with pytest.raises(InputError, match="one.csv, two.csv.*data.transcripts"):
        load(files, True)
    assert load({}, True, transcripts=str(tmp_path / "root/two.csv")).test[0].words == ("home",)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Start (s),End (s)", "0.5,1.25"),
        ("start_sec,end_sec", "0.5,1.25"),
        ("begin_time,end_time", "0.5,1.25"),
        ("startTimeInSeconds,durationInSeconds", "0.5,0.75"),
        ("t_start,t_end", "0.5,1.25"),
        ("segment_start,segment_end", "00:00:00.500,0:01.25"),
        ("onset,offset", "0.5,1.25"),
        ("tmin,tmax", "0.5,1.25"),
        ("from,to", "0.5s,1s250ms"),
        ("start_ms,duration[ms]", "500,750"),
        ("Start [msec],End [msec]", '500,"1,250"'),
        ("start_ms,end_ms", "500,1.250"),
        ("start_ms,end_ms", "500.000,1250.000"),
        ("start,end", "500 ms,1250 ms"),
        ("start_sample,end_sample", "4000,10000"),
        ("start_frame,start_s,end_s", "50,0.5,1.25"),
        ("Begin Time - hh:mm:ss.ms,End Time - ss.msec", "00:00:00.500,1.25"),
        ("Start (mm:ss),End (min)", "00:00.5,0.0208333333333"),
    ],
)
def test_times_by_their_usual_names_and_units(load, write, header, times):
    write("root/a.wav", 2.0, 8000)
    (found,) = load({"list.csv": f"path,text,{header}\na.wav,go,{times}\n"}, True).test
    assert (found.start, found.end) == (0.5, 1.25)


def test_times_in_json_have_units_too(load):
    row = {"path": "a.wav", "text": "go", "start_ms": 500, "end_ms": 1250, "snr": 3}
    corpus = load({"a.wav": 2.0, "list.jsonl": json.dumps(row)}, True)
    assert (corpus.test[0].start, corpus.test[0].end) == (0.5, 1.25)
    assert any(note.endswith("columns left out: 'snr'") for note in corpus.notes)


def test_every_column_that_is_left_out_is_named(load):
    others = ["Anfang", "start_date", "from", "accent", "votes", "locale", "variant"]
    saved = f",path,text,{','.join(others)}\n0,a.wav,go{',1' * len(others)}\n"
    notes = "\n".join(load({"a.wav": 0.5, "list.csv": saved}, True).notes)
    assert f"columns left out: {', '.join(map(repr, others))}\n" in notes
    assert "columns left out, having no name (1): 1" in notes


@pytest.mark.parametrize(("header", "cell"), [("start_frame", "12"), ("start", "00:00:01:12")])
def test_frames_have_no_one_length(load, header, cell):
    with pytest.raises(InputError, match="csv:2: the start must be in seconds"):
        load({"a.wav": 0.5, "list.csv": f"path,text,{header}\na.wav,go,{cell}\n"}, True)


@pytest.mark.parametrize(
    ("cells", "channels"), [("01", [0, 1]), ("21", [1, 0]), ("BA", [1, 0]), ("xy", None)]
)
def test_a_column_of_channels(load, tone, cells, channels):
    ends = (1, 1) if channels else (1, 0.9)
    saved = "path,text,channel,start,end\na.wav,go,{},0,{}\na.wav,home,{},0,{}\n"
    files = {"a.wav": np.stack([tone(), tone()], 1)}
    corpus = load(files | {"list.csv": saved.format(cells[0], ends[0], cells[1], ends[1])}, True)
    found = {each.words: each.channel for each in corpus.test}
    assert [found["go",], found["home",]] == (channels or [None, None])
    assert any("'channel' is left out" in note for note in corpus.notes) == (not channels)
    assert any("overlap on one channel" in note for note in corpus.notes) == (not channels)


def test_ljspeech(load):
    saved = 'LJ-1|"Go, go 2|"Go, go home\nLJ-2|home" go|home" go\nLJ-3|go\nLJ-4||home\n'
    files = {f"wavs/LJ-{number}.wav": 0.5 for number in range(1, 5)}
    corpus = load(files | {"metadata.csv": saved, "README": "About"})
    found = sorted((u.id, u.speaker, " ".join(u.words)) for s in corpus.sets.values() for u in s)
    texts = ["go go home", "home go", "go", "home"]
    assert found == [(f"LJ-{number}", "root", text) for number, text in enumerate(texts, 1)]
    resaved = 'Our books\nLJ-1,"Go, 2","Go, home"\nLJ-2,go,go\n'
    words = [each.words for each in load({"metadata.csv": resaved}, True).test]
    assert words == [("go", "home"), ("go",)]
    with pytest.raises(InputError, match="csv:5: expected NAME.TEXT.TEXT AS SPOKEN"):
        load({"metadata.csv": saved + "LJ-5|a|b|c\n"})


def write_as(command, folder, files):
    ledger = Ledger(folder, Origin(command))
    for name, content in files.items():
        ledger.write(name, content)


def test_what_we_wrote_into_a_corpus_is_not_part_of_it(load, write, tmp_path):
    root = tmp_path / "root"
    files = {"s/a.wav": 0.5, "s/b.wav": 0.5, "list.csv": "path,text\ns/a.wav,go\ns/b.wav,go"}
    clean, heard = load(files, True), textgrid({"words": [("home", 0, 0.5)]}, 0.5)
    write_as("transcribe", root, {"s/a.TextGrid": heard, "a.json": "{}"})
    write_as("align", root, {"s/b.TextGrid": heard, "fit.csv": "a,b", "test_words.csv": "a,b"})
    assert load({}, True) == clean
    assert load({"fit.csv": "a;b", "s/b.TextGrid": heard + "\n"}, True) == clean
    # With no table, what was aligned or corrected is a transcript, and a mere guess is none.
    (root / "list.csv").unlink()
    assert [(each.source.name, each.words) for each in load({}, True).test] == [
        ("b.wav", ("home",))
    ]
    assert load({"s/b.srt": "00:00:00,000 --> 00:00:00,500\ngo"}, True).test[0].words == ("go",)
