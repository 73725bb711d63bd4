import pytest

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.corpus.formats.tiers import textgrid
from sgmm.corpus.formats.transcripts import read_cues
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings

SRT = "1\n00:00:00,000 --> 00:00:01,500\ngo\nhome\n\n2\n00:00:02,000 --> 00:00:03,000\n12\n"
VTT = """WEBVTT - a talk
Language: en

STYLE
::cue { color: red }

opening
00:00.000 --> 00:01.500 align:start
<c.loud>go</c>&nbsp;<00:00:01.000>home

NOTE checked
by ear

last one
00:02.000 --> 00:03.000
12
"""
CUES = [(0, 1.5, ("go", "home")), (2, 3, ("12",))]


def grid(**tiers):
    """A TextGrid in Praat's short form."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "0 3 <exists>"]
    lines += [f'{len(tiers) + 1} "TextTier" "beats" 0 3 1 0.5 "x"']
    for name, cues in tiers.items():
        lines += [f'"IntervalTier" "{name}" 0 3 {len(cues)}']
        lines += [f'{start}\n{end}\n"{" ".join(words)}"' for start, end, words in cues]
    return "\n".join(lines)


def read_transcript(path):
    return [word for cue in read_cues(path) for word in cue.words]


def cues_in(path):
    return [(cue.start, cue.end, cue.words) for cue in read_cues(path)]


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("a.srt", SRT),
        ("a.txt", SRT),
        ("a.SRT", SRT.replace("\n", "\r\n").encode("utf-16")),
        ("a.srt", SRT.replace("\n\n", "\n")),
        ("a.srt", SRT.replace("\n", "\n\n")),
        ("a.srt", SRT.replace(",", ".").replace(" --> ", "->")),
        ("a.srt", "My talk\n\n" + SRT),
        ("a.srt", SRT.replace("go", '{\\an8}- ANN: <font color="red"><I>go</I></font>')),
        ("a.srt", SRT[2:].replace("\n2\n", "\n")),
        ("a.vtt", VTT),
        ("a.vtt", VTT.replace("\n", "\n\n")),
        ("a.vtt", VTT.replace("\n12", "\ngo home\n12")),  # as automatic captions roll
        ("a.TextGrid", grid(utterances=CUES)),
        ("a.txt", grid(ann=[*CUES, (3, 3, ())], phones=[(0, 3, "g")]).encode("utf-16-be")),
        ("a.TextGrid", grid(words=[(0, 3, "x")], text=CUES, french=CUES)),
        ("a.TextGrid", textgrid({"words": [("go", 0, 1), ("home", 1.1, 1.5), ("12", 2, 3)]}, 3)),
    ],
)
def test_timed_transcripts_as_people_save_them(write, name, saved):
    assert cues_in(write(name, saved)) == CUES
    assert read_transcript(write(name, saved)) == ["go", "home", "12"]


def test_sounds_in_subtitles_are_tags(write):
    path = write("a.srt", SRT.replace("go", "(door slams)\n♪♪\n>> <unk> go (twice)"))
    assert " ".join(read_transcript(path)) == "[door slams] [music] <unk> go (twice) home 12"


@pytest.mark.parametrize(
    "saved",
    [
        "0 46797 go home",
        "0 2500000 go\n2500000 4000000 home\n",
        "1200000 2500000 go\n2500000 4000000 home\n",
        "1200000 2500000 go home\n",
        "3050 5723 go\n5800 10337 home\n",
        "Take 2\n0 100000 sil -12.5\n100000 2500000 go -301.25\n2500000 4000000 home -7.0\n.\n",
        "0.120000\t0.250000\tgo\n0,250000\t0,400000\thome\n",
        "0,2500000,go\n2500000,4000000,home\n",
    ],
)
def test_the_times_of_labels_are_not_words(write, saved):
    assert read_transcript(write("a.lab", saved)) == ["go", "home"]


@pytest.mark.parametrize("saved", ["1999 2000 were good", "1 2 3\n4 5 6", "1.5 2.5 or so", "10 20"])
def test_a_sentence_may_start_with_two_numbers(write, saved):
    assert read_transcript(write("a.txt", saved)) == saved.split()


@pytest.mark.parametrize(
    ("name", "saved", "cause"),
    [
        ("a.srt", "go home", "not subtitles"),
        ("a.srt", SRT.replace("00:00:03,000", "soon"), "srt:7: expected times"),
        ("a.srt", SRT.replace("02,000 --> ", "02,000 "), "srt:7: expected times"),
        ("a.srt", SRT.replace("03,000", "01,000"), "srt:7: a cue cannot run from 2 to 1"),
        ("a.TextGrid", "go home", "not a TextGrid"),
        ("a.TextGrid", grid(ann=CUES)[:-5], "truncated"),
        ("a.TextGrid", grid(ann=CUES) + '\n3 4 "more"', "more than its sizes say"),
        ("a.TextGrid", grid(english=CUES, french=CUES), "'english' and 'french' cover the same"),
        ("a.TextGrid", grid(phones=CUES), "no tier of words"),
        ("a.lab", "0 2500000 go\nhome\n2500000 4000000 now", "lab:2: expected START END"),
    ],
)
def test_refusals(write, name, saved, cause):
    with pytest.raises(InputError, match=cause):
        read_transcript(write(name, saved))


def test_a_command_names_its_own_encoding_option(write):
    findings = Findings(encoding_key="--encoding")
    read_cues(write("a.txt", "schöne Grüße".encode("cp1252")), None, findings)
    assert "--encoding sets another" in findings.notes[0]


@pytest.mark.parametrize("kind", ["transcription", "words", "tx", "transcript-en"])
def test_elan_names_a_tier_by_its_kind_and_speaker(write, kind):
    tiers = {
        f"{each}@{speaker}": [cue]
        for speaker, cue in zip(("Ida", "Bo Li"), CUES, strict=True)
        for each in ("ref", "free translation", kind, "phonetic transcription")
    }
    cues = read_cues(write("a.TextGrid", grid(**tiers)))
    assert [(cue.speaker, cue.words) for cue in cues] == [("Ida", CUES[0][2]), ("Bo Li", ("12",))]


@pytest.mark.parametrize("name", ["Phong", "Phonsie", "Sylla", "Glossop", "Tobi", "Kan", "a@b.org"])
def test_a_speakers_name_may_start_as_a_kind_of_tier_does(write, name):
    saved = grid(**{"Ida": CUES[:1], name: CUES[1:], "Phonemes": CUES, "ToBI": CUES})
    assert [cue.speaker for cue in read_cues(write("a.TextGrid", saved))] == ["Ida", name]


def test_speakers_keep_the_order_of_their_tiers(write, tmp_path):
    write("s/a.wav", 3.0), write("s/a.TextGrid", grid(Zed=CUES[1:], Ida=CUES[:1]))
    test = load_corpus(DataSettings("folder", test=str(tmp_path)), test_only=True).test
    assert [each.voice for each in sorted(test, key=lambda each: each.tier)] == ["Zed", "Ida"]


def test_the_tiers_left_out_of_many_files_are_one_note(write, tmp_path):
    for name in "abc":
        write(f"s/{name}.wav", 3.0), write(f"s/{name}.TextGrid", grid(text=CUES, notes=CUES))
    notes = load_corpus(DataSettings("folder", test=str(tmp_path)), test_only=True).notes
    assert notes == [f"{tmp_path}/s/a.TextGrid and 2 more: tiers left out (1): notes"]


def test_long_recordings_are_cut_at_their_cues(write, tmp_path):
    for name in ("ann/talk", "bob/chat", "cy/film"):
        write(f"{name}.wav", 3.0)
    write("ann/talk.srt", SRT), write("bob/chat.TextGrid", grid(A=CUES[:1], B=CUES[1:]))
    write("cy/film.en.vtt", VTT.replace("\n12", "\n<v Di>12")), write("cy/film.fr.vtt", VTT)
    with pytest.raises(InputError, match="subtitles in en, fr: choose with data.language"):
        load_corpus(DataSettings("folder", test=str(tmp_path)), test_only=True)
    test = load_corpus(
        DataSettings("folder", test=str(tmp_path), language="en"), test_only=True
    ).test
    assert [each.speaker for each in test] == ["ann", "ann", "bob-A", "bob-B", "cy", "cy-Di"]
    assert [(each.start, each.end, each.words) for each in test] == 3 * CUES
