"""The C runtime's words, against Python's, and what `transcribe` makes of its input."""

import shutil
import signal
import struct
import subprocess
from dataclasses import replace

import av
import numpy as np
import pytest
import soundfile
import tones
import torch
from c_programs import as_integers, run
from running import ROOT

from sgmm import Recognizer
from sgmm.corpus.formats.audio import read_utterance
from sgmm.decoding.graphs import NgramGraph
from sgmm.features.resampling import resample
from sgmm.hmm.pauses import PauseModel
from sgmm.hmm.tree import LEAF, PLACE, Tree
from sgmm.language.language_model import estimate_ngrams
from sgmm.language.lexicon import Lexicon

SENTENCE = tones.sentence(6)
TEXT, SPEECH = " ".join(SENTENCE), as_integers(tones.spoken(SENTENCE))


def streamed(recognizer, samples):
    stream = recognizer.stream()
    stream.feed(samples)
    stream.finish()
    return stream.utterances


def talk(sentences, pause):
    parts = [[tones.spoken(each), tones.hiss(pause, tones.ROOM)] for each in sentences]
    return as_integers(np.concatenate(sum(parts, [])))


def with_search(recognizer, **keys):
    settings = replace(recognizer.decoder.settings, **keys)
    return replace(recognizer, decoder=replace(recognizer.decoder, settings=settings))


def calls(programs, samples, kind, **keys):
    lines = [
        x.partition(" ") for x in programs.probe("calls", samples, **keys).decode().split("\n")
    ]
    return [rest for first, _, rest in lines if first == kind]


@pytest.mark.parametrize("most", [2500, 150])
@pytest.mark.parametrize("words", ["own", "trigrams", "phrases"])
def test_a_trained_recognizer_gives_pythons_words(programs, trained, tiny_corpus, words, most):
    recognizer, clips = Recognizer.load(trained, "cpu"), tiny_corpus.test[:6]
    if words == "trigrams":
        recognizer = recognizer.customize(text=[" ".join(x.words) for x in tiny_corpus.train])
    if words == "phrases":
        recognizer = recognizer.customize(phrases=[" ".join(x.words) for x in clips[::2]])
    check_words(programs, with_search(recognizer, max_active=most, insertion_penalty=0.5), clips)


def test_phones_that_know_their_place_give_pythons_words(programs, trained, tiny_corpus):
    recognizer = Recognizer.load(trained, "cpu")
    decoder, tree = recognizer.decoder, recognizer.decoder.hmm.tree
    nodes = tree.nodes.copy()  # So little speech never makes a tree ask for a place.
    nodes[np.flatnonzero(nodes[:, 0] != LEAF)[::3], :2] = PLACE, 0b1010
    hmm = replace(decoder.hmm, tree=Tree(nodes, tree.questions))
    assert hmm.tree.asks_places
    pauses = PauseModel(0.2, dict.fromkeys(decoder.graph.words[::3], 0.6))
    decoder = replace(decoder, hmm=hmm, graph=replace(decoder.graph, pauses=pauses))
    check_words(programs, replace(recognizer, decoder=decoder), tiny_corpus.test[:4])


def check_words(programs, recognizer, clips):
    """Of each clip whole, and of some as one stream."""
    programs.load(recognizer)
    audio = [as_integers(read_utterance(each)[0]) for each in clips]
    expected = [recognizer.transcribe(samples) for samples in audio]
    assert any(expected)
    paths = [programs.wav(samples, name=f"{n}.wav") for n, samples in enumerate(audio)]
    assert programs.words(*paths) == expected
    joined = np.concatenate(audio[:4])
    assert programs.transcribe("-", given=joined.tobytes())[0] == streamed(recognizer, joined)


def test_live_utterances_end_where_pythons_do_however_the_audio_is_cut(programs):
    # The second sentence is so long that it ends at the short pause after it.
    sentences = [tones.sentence(count, count) for count in (4, 80, 2)]
    samples = np.append(talk(sentences[:1], 1.5), talk(sentences[1:], 0))
    programs.load(tones.recognizer())
    expected = streamed(tones.recognizer(), samples)
    assert len(expected) == len(sentences)
    for piece in (77, len(samples)):
        assert calls(programs, samples, "ended", piece=piece) == expected


def test_the_words_so_far_grow_into_the_utterance(programs):
    programs.load(tones.recognizer())
    samples = talk([SENTENCE], 3)
    so_far = calls(programs, samples, "open", piece=1600)
    assert (so_far[0], so_far[-1]) == ("", "")
    assert {TEXT, " ".join(SENTENCE[:-1])} <= {*so_far}


def test_a_list_of_phrases_is_kept_to(programs):
    listed = [tones.sentence(3, seed) for seed in range(5)]
    listed.append(listed[1] + listed[2][:1])  # which would leave the rest of two in a row unlisted
    recognizer = tones.recognizer().customize(phrases=[*map(" ".join, listed)])
    programs.load(recognizer)
    said = [listed[0], tones.sentence(4, 9), listed[1] + listed[2], listed[3][:2], listed[4]]
    audio = [as_integers(tones.spoken(each)) for each in said]
    paths = [programs.wav(samples, name=f"{n}.wav") for n, samples in enumerate(audio)]
    found = programs.words(*paths)
    assert found == [*map(recognizer.transcribe, audio)]
    assert found[:4] == [" ".join(said[0]), "", " ".join(said[2]), ""]
    samples = talk([*said, listed[0][:1], listed[0][1:]], 0.7)
    assert calls(programs, samples, "ended") == streamed(recognizer, samples)


def test_tags_are_left_out_and_any_spelling_is_kept(programs):
    recognizer, names = tones.recognizer(), {SENTENCE[0]: "[noise]", SENTENCE[1]: "ёлка"}
    entries = {names.get(word, word): x for word, x in tones.WORDS.lexicon.pronunciations.items()}
    graph = NgramGraph.of(Lexicon(entries), tones.WORDS.phones, estimate_ngrams([[*entries]], 1))
    programs.load(replace(recognizer, decoder=recognizer.decoder.with_graph(graph)))
    expected = [names.get(word, word) for word in SENTENCE if word != SENTENCE[0]]
    assert programs.words(programs.wav(SPEECH)) == [" ".join(expected)]


@pytest.mark.parametrize("is_live", [False, True])
def test_times_keep_the_recordings_clock_across_what_is_left_out(programs, is_live):
    programs.load(tones.recognizer())
    zeros = np.zeros(3 * tones.RATE, "<i2")
    path = programs.wav(np.concatenate([zeros, SPEECH, zeros, SPEECH]))
    source = "-" if is_live else path
    lines = programs.transcribe(source, flags=["--times"], given=path.read_bytes())[0]
    _, starts, ends, words = zip(*(line.split("\t") for line in lines), strict=True)
    assert [*words] == 2 * SENTENCE
    expected = np.append(3 + tones.starts(6), 6 + len(SPEECH) / tones.RATE + tones.starts(6))
    np.testing.assert_allclose(np.array(starts, float), expected, atol=0.05)
    np.testing.assert_allclose(np.array(ends, float), expected + 0.27, atol=0.05)


def test_word_times_are_those_of_pythons_alignment(programs, trained, tiny_corpus):
    recognizer = Recognizer.load(trained, "cpu")
    programs.load(recognizer)
    errors = []
    for clip in tiny_corpus.test[:4]:
        path = programs.wav(as_integers(read_utterance(clip)[0]))
        rows = [line.split("\t") for line in programs.transcribe(path, flags=["--times"])[0]]
        for row, word in zip(rows, recognizer.align(path), strict=True):
            errors += [float(row[1]) - word.start, float(row[2]) - word.end]
    assert np.quantile(np.abs(errors), 0.8) < 0.011


def test_a_stream_takes_the_memory_that_export_says(programs, trained):
    for recognizer in (tones.recognizer(), Recognizer.load(trained, "cpu")):
        footprint = programs.load(recognizer)
        assert calls(programs, SPEECH[:0], "size") == [str(footprint.stream_bytes)]


def test_a_stream_that_is_misused_says_so(programs):
    programs.load(tones.recognizer())
    first, second = calls(programs, SPEECH, "status", length=len(SPEECH))
    assert (first, "finished" in second) == ("all is well", True)
    for length in (len(SPEECH) // 2, 10**8):
        assert "longer than" in calls(programs, SPEECH, "status", length=length)[0]


def test_an_interrupted_pipe_still_gives_its_last_utterance(programs):
    programs.load(tones.recognizer())
    command = [programs.folder / "transcribe", programs.model, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(np.append(talk([SENTENCE], 2), talk([SENTENCE * 3], 0)).tobytes())
        process.stdin.flush()
        assert process.stdout.readline().decode() == f"{TEXT}\n"  # while the pipe is still open
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0].split()[0].decode() == SENTENCE[0]


def test_a_long_file_is_streamed_onto_one_line(programs):
    programs.load(tones.recognizer())
    path = programs.wav(talk([SENTENCE] * 3, 40))
    lines, notes = programs.transcribe(path)
    assert lines == [f"{path}\t{TEXT} {TEXT} {TEXT}"]
    assert "too long to hold" in notes[0]


@pytest.mark.parametrize(
    ("rate", "channels", "form"),
    [
        (16000, 2, {"subtype": "PCM_24", "format": "WAVEX"}),
        (16000, 1, {"subtype": "PCM_32"}),
        (16000, 1, {"subtype": "DOUBLE"}),
        (44100, 2, {"subtype": "PCM_16"}),
        (48000, 1, {"subtype": "FLOAT"}),
    ],
)
def test_a_wav_file_of_any_usual_form_gives_the_same_words(programs, rate, channels, form):
    programs.load(tones.recognizer())
    samples = resample(torch.from_numpy(tones.spoken(SENTENCE)), tones.RATE, rate).numpy()
    if rate > tones.RATE:  # A whistle that would fold down among the phones, if it got through.
        samples = samples + 0.2 * np.sin(2 * np.pi * 14500 / rate * np.arange(len(samples)))
    path = programs.wav(np.outer(samples, [2, 0] if channels == 2 else [1]), rate, **form)
    assert programs.words(path) == [TEXT]
    assert programs.transcribe("-", given=path.read_bytes()) == ([TEXT], [])


def test_a_header_from_a_writer_that_could_not_go_back_is_read_to_the_end(programs):
    programs.load(tones.recognizer())
    path = programs.wav(SPEECH)
    head, _, rest = path.read_bytes().partition(b"data")
    for size in (bytes(4), b"\xff" * 4):
        path.write_bytes(head + b"LIST\3\0\0\0odd\0data" + size + rest[4:])
        assert programs.words(path) == [TEXT]


def test_a_bad_file_is_named_and_the_others_are_still_done(programs, tmp_path):
    programs.load(tones.recognizer())
    good = programs.wav(SPEECH)
    (tmp_path / "cut").write_bytes(good.read_bytes()[:9000])
    (tmp_path / "head").write_bytes(good.read_bytes()[:30])
    (tmp_path / "empty").touch()
    (tmp_path / "two").write_bytes(
        good.read_bytes() + programs.wav(SPEECH, 22050, "2.wav").read_bytes()
    )
    causes = {
        tmp_path / "absent": "No such file",
        tmp_path: "directory",
        tmp_path / "cut": "truncated audio",
        tmp_path / "head": "WAV header",
        tmp_path / "empty": "no audio",
        programs.wav(SPEECH, name="speech.flac"): "not a WAV file",
        programs.wav(SPEECH, name="small.wav", subtype="IMA_ADPCM"): "compressed",
        programs.wav(SPEECH, 500, "slow.wav"): "too far from the model's",
        tmp_path / "two": "different rates",
        programs.wav([0, np.nan], name="nan.wav", subtype="FLOAT"): "not finite",
    }
    lines, errors = programs.transcribe(*causes, good, status=1)
    assert lines == [f"{good}\t{TEXT}"]
    for error, (path, cause) in zip(errors, causes.items(), strict=True):
        assert error.startswith(f"transcribe: {path}: ")
        assert cause in error
    flac = (programs.folder / "speech.flac").read_bytes()
    assert "not a WAV file" in programs.transcribe("-", given=flac, status=1)[1][0]


def test_a_files_name_does_not_split_its_line(programs):
    programs.load(tones.recognizer())
    lines = programs.transcribe(programs.wav(SPEECH, name="a\tb\n.wav"))[0]
    assert lines == [f"{programs.folder}/a\\tb\\n.wav\t{TEXT}"]


def test_silence_gives_a_line_with_no_words(programs):
    programs.load(tones.recognizer())
    paths = [programs.wav(np.zeros(count), name=f"{count}.wav") for count in (0, 100, 30000)]
    assert programs.words(*paths) == ["", "", ""]


@pytest.mark.parametrize(
    ("rate", "subtype"), [(16000, "PCM_16"), (8000, "PCM_16"), (8000, "ULAW"), (8000, "ALAW")]
)
def test_narrow_audio_gets_its_words_and_a_note(programs, rate, subtype):
    programs.load(tones.recognizer())
    samples = resample(resample(torch.from_numpy(tones.spoken(SENTENCE)), 16000, 8000), 8000, rate)
    path = programs.wav(samples.numpy(), rate, subtype=subtype)
    for source, line in ((path, f"{path}\t{TEXT}"), ("-", TEXT)):
        lines, notes = programs.transcribe(source, given=path.read_bytes())
        assert lines == [line] and "narrower than the model" in notes[0]


@pytest.mark.parametrize("subtype", ["ULAW", "ALAW", "PCM_U8", "PCM_24"])
def test_every_sample_has_libsndfiles_value(programs, subtype):
    path = programs.wav(np.linspace(-1, 1, 20001) ** 3, subtype=subtype)
    found = run(programs.folder / "probe", "samples", given=path.read_bytes()).stdout
    assert np.array_equal(np.frombuffer(found, "f4"), soundfile.read(path, dtype="float32")[0])


@pytest.mark.parametrize("gains", [[1, -1], [-0.8, 1, 0], [3e-4]], ids=str)
def test_inverted_channels_and_quiet_24_bit_audio_are_heard(programs, gains):
    programs.load(tones.recognizer())
    path = programs.wav(np.outer(tones.spoken(SENTENCE), gains), subtype="PCM_24")
    assert programs.words(path) == [TEXT]
    assert programs.transcribe("-", given=path.read_bytes()) == ([TEXT], [])


def wav_bytes(audio, size=None, bits=16, block=2, mark=b"RIFF", first=b""):
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 16000, 16000 * block, block, bits)
    data = struct.pack("<4sI", b"data", len(audio) if size is None else size)
    return mark + struct.pack("<I", 36 + len(audio)) + b"WAVE" + first + form + data + audio


def rf64(audio, size):
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, 0, size, 0, 0)
    return wav_bytes(audio, 2**32 - 1, mark=b"RF64", first=sizes)


AUDIO, INFO = SPEECH[:4001].tobytes(), b"LIST\x10\0\0\0INFOISFT\4\0\0\0ours"
THREE_BYTES = (SPEECH[:4001].astype("<i4") << 16).view("u1").reshape(-1, 4)[:, 1:].tobytes()
FILES = {
    "past its stated length": wav_bytes(AUDIO, 1000),
    "past that, and then a chunk": wav_bytes(AUDIO, 1000) + INFO,
    "a chunk after it": wav_bytes(AUDIO) + b"cue \4\0\0\0\0\0\0\0",
    "a tag after it": wav_bytes(AUDIO) + b"ID3\4" + 99 * b"\x7f",
    "of odd length": wav_bytes(THREE_BYTES, bits=24, block=3) + b"\0id3 \4\0\0\0ours",
    "joined": wav_bytes(AUDIO[:2000]) + INFO + wav_bytes(THREE_BYTES[3000:], bits=24, block=3),
    "streamed and joined": wav_bytes(AUDIO[:2000], 0) + wav_bytes(AUDIO[2000:], 2**32 - 1),
    "RF64": rf64(AUDIO, len(AUDIO)) + b"axml\4\0\0\0ours",
    "streamed RF64": rf64(AUDIO, 0),
    "24 bits in 4 bytes": wav_bytes(
        (SPEECH[:4001].astype("<i4") << 16).tobytes(), bits=24, block=4
    ),
    "with no size of a block": wav_bytes(AUDIO, block=0),
}


@pytest.mark.parametrize("name", FILES)
def test_all_of_a_files_audio_is_read_and_nothing_else(programs, name):
    found = run(programs.folder / "probe", "samples", given=FILES[name]).stdout
    assert np.array_equal(32768 * np.frombuffer(found, "f4"), SPEECH[:4001])


def test_audio_past_the_stated_length_gives_its_words(programs, tmp_path):
    programs.load(tones.recognizer())
    (tmp_path / "more").write_bytes(
        wav_bytes(SPEECH.tobytes(), 16000) + wav_bytes(SPEECH.tobytes())
    )
    assert programs.words(tmp_path / "more") == [f"{TEXT} {TEXT}"]


@pytest.mark.parametrize(
    ("form", "codec", "rate"),
    [("adts", "aac", 16000), ("mp3", "mp3", 16000), ("mp3", "mp3", 44100), ("mp2", "mp2", 48000)],
)
def test_compressed_audio_with_no_tags_is_not_taken_for_samples(programs, form, codec, rate):
    programs.load(tones.recognizer())
    path, bare = programs.folder / "compressed", {"id3v2_version": "0", "write_xing": "0"}
    with av.open(path, "w", form, bare if form == "mp3" else {}) as file:
        stream = file.add_stream(codec, rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(SPEECH[None], layout="mono")
        frame.sample_rate = tones.RATE
        file.mux([*stream.encode(frame), *stream.encode()])
    content = path.read_bytes()
    assert "not a WAV file" in programs.transcribe("-", given=content, status=1)[1][0]
    assert programs.transcribe("-", given=content[:4] + SPEECH.tobytes())[0] == [TEXT]


def test_a_model_file_of_the_first_version_gives_its_words(programs):
    shutil.copy(ROOT / "tests/stored/runtime-1/model.sgmm", programs.model)
    assert programs.words(programs.wav(SPEECH)) == [TEXT]
    assert programs.transcribe("-", given=SPEECH.tobytes())[0] == [TEXT]


@pytest.mark.parametrize(("bonus", "expected"), [(1.0, TEXT), (1e4, "")])
def test_a_bonus_for_pauses_counts_in_every_search_but_that_for_commands(bonus, expected, programs):
    recognizer, path = with_search(tones.recognizer(), pause_bonus=bonus), programs.wav(SPEECH)
    programs.load(recognizer)
    assert programs.words(path) == [recognizer.transcribe(path)] == [expected]
    assert any(streamed(recognizer, SPEECH)) == bool(expected)
    programs.load(listed := recognizer.customize(phrases=[TEXT]))
    assert programs.words(path) == [listed.transcribe(path)] == [TEXT]
