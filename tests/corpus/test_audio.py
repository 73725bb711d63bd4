import os
import shlex
import struct
import tracemalloc

import numpy as np
import pytest

from sgmm.base.errors import InputError
from sgmm.corpus.formats import audio
from sgmm.corpus.formats.audio import audio_blocks, audio_seconds, read_audio, read_utterance
from sgmm.corpus.layouts import pipes
from sgmm.corpus.types import Pipe, Utterance

FORMATS = [
    ("WAV", "PCM_U8", 1e-2),
    ("WAV", "PCM_16", 1e-4),
    ("WAV", "PCM_24", 1e-6),
    ("WAV", "PCM_32", 1e-6),
    ("WAV", "FLOAT", 1e-7),
    ("WAV", "DOUBLE", 1e-7),
    ("WAV", "ULAW", 1e-2),
    ("WAV", "ALAW", 1e-2),
    ("WAVEX", "PCM_24", 1e-6),
    ("RF64", "PCM_16", 1e-4),
    ("AIFF", "PCM_16", 1e-4),
    ("NIST", "PCM_16", 1e-4),
    ("NIST", "ULAW", 1e-2),
    ("FLAC", "PCM_16", 1e-4),
    ("MP3", "MPEG_LAYER_III", 2e-2),
    ("OGG", "OPUS", 2e-2),
    ("OGG", "VORBIS", 2e-2),
]


def error(actual, expected):
    assert actual.shape == expected.shape
    return np.sqrt(np.mean((actual - expected) ** 2))


def patched(path, offset, patch):
    data = bytearray(path.read_bytes())
    data[offset : offset + len(patch)] = patch
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(("container", "subtype", "tolerance"), FORMATS)
def test_formats_are_read_by_content(write, tone, container, subtype, tolerance):
    path = write("Zoë's files/é 1.WAV", format=container, subtype=subtype)
    samples, rate = read_audio(path)
    assert (rate, samples.dtype, audio_seconds(path)) == (16000, np.float32, 1.0)
    assert error(samples, tone()) < tolerance
    segment, _ = read_utterance(Utterance("u", "s", (), path, 0.5, 0.75))
    assert error(segment, tone()[8000:12000]) < tolerance
    blocks = [block for block, _ in audio_blocks(path, 0.3)]
    assert [len(block) for block in blocks] == [4800, 4800, 4800, 1600]
    assert error(np.concatenate(blocks), samples) < 1e-6


@pytest.mark.parametrize(("container", "subtype", "_"), FORMATS)
@pytest.mark.parametrize("reader", [read_audio, audio_seconds])
def test_truncated_files_are_refused(write, container, subtype, _, reader):
    path = write("cut.wav", 2.0, format=container, subtype=subtype)
    os.truncate(path, path.stat().st_size * 4 // 5)
    with pytest.raises(InputError, match=r"cut\.wav: truncated"):
        reader(path)


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 96000])
def test_channels_are_averaged_at_any_rate(write, tone, rate):
    samples = tone(0.1, rate)
    found, found_rate = read_audio(write("a.wav", np.outer(samples, [1.5, 0.5]), rate))
    assert found_rate == rate and error(found, samples) < 1e-4


@pytest.mark.parametrize("whole", [0, 36, 0xFFFFFFFF])
@pytest.mark.parametrize("length", [0, 0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000])
def test_wav_from_a_pipe_has_a_placeholder_length(write, whole, length):
    path = write("a.wav")
    clean, _ = read_audio(path)
    patched(patched(path, 4, struct.pack("<I", whole)), 40, struct.pack("<I", length))
    assert np.array_equal(read_audio(path)[0], clean)
    assert np.array_equal(read_audio(Pipe(f"cat {shlex.quote(str(path))}"))[0], clean)


def test_flac_from_a_pipe_has_no_length(write):
    path = write("a.flac")
    clean, _ = read_audio(path)
    patched(path, 22, bytes(4))
    assert np.array_equal(read_audio(path)[0], clean) and audio_seconds(path) == 1.0


def test_mp3_without_a_length_tag_is_read_to_its_end(write):
    quiet_then_loud = np.r_[np.zeros(16000), np.random.default_rng(0).uniform(-0.5, 0.5, 32000)]
    for samples in (quiet_then_loud, quiet_then_loud[::-1]):
        path = write("a.mp3", samples)
        patched(path, path.read_bytes().index(b"Xing"), bytes(4))
        assert len(read_audio(path)[0]) / 16000 == audio_seconds(path) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(("container", "subtype"), [("MP3", None), ("OGG", "OPUS"), ("OGG", None)])
def test_a_late_segment_of_lossy_audio_equals_that_part_of_the_whole(write, container, subtype):
    path = write("a", 4.0, format=container, subtype=subtype)
    segment, _ = read_utterance(Utterance("u", "s", (), path, 3.2, 3.9))
    assert error(segment, read_audio(path)[0][51200:62400]) < 1e-3


def test_a_clip_of_no_samples_is_empty(write):
    path = write("a.wav", 0.0)
    assert len(read_audio(path)[0]) == audio_seconds(path) == len([*audio_blocks(path, 1)]) == 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"just some words, no audio", "unknown audio"),
        (b"RIFF\x24\0\0\0WAVEfmt ", "no data chunk"),
        (b"\0\0\0\x20ftypM4A ", "truncated or corrupt"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (
            b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n",
            "sph2pipe",
        ),
    ],
)
def test_what_is_not_audio_is_named(write, content, cause):
    with pytest.raises(InputError, match=rf"a\.wav: .*{cause}"):
        read_audio(write("a.wav", content))


def test_missing_files_and_folders_are_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.wav: .*No such file"):
        read_audio(tmp_path / "none.wav")
    with pytest.raises(InputError, match="not a folder"):
        read_audio(tmp_path)


def test_corrupt_samples_are_refused(write):
    flac = write("a.flac", 2.0)
    with pytest.raises(InputError, match="corrupt"):
        read_audio(patched(flac, flac.stat().st_size // 2, bytes(100)))
    with pytest.raises(InputError, match="NaN"):
        read_audio(write("b.wav", np.array([0, np.nan]), subtype="FLOAT"))
    with pytest.raises(InputError, match="scale them"):
        read_audio(write("c.wav", np.array([0, 12345.0]), subtype="FLOAT"))


def test_size_limits(write, monkeypatch):
    with pytest.raises(InputError, match="claims 3,000,000,000 bytes"):
        read_audio(patched(write("a.wav"), 40, struct.pack("<I", 3_000_000_000)))
    with pytest.raises(InputError, match="hours of audio is past the limit"):
        read_audio(patched(write("a.flac"), 22, b"\xff" * 4))
    with pytest.raises(InputError, match="at 5 Hz"):
        read_audio(patched(write("a.wav"), 24, struct.pack("<I", 5)))
    with pytest.raises(InputError, match="65 channels"):
        read_audio(write("a.wav", np.zeros((10, 65))))
    monkeypatch.setattr(audio, "MAX_SAMPLES_AT_ONCE", 1000)
    with pytest.raises(InputError, match="cut it into segments"):
        read_audio(write("a.wav"))
    monkeypatch.setattr(pipes, "MAX_PIPE_BYTES", 1000)
    with pytest.raises(InputError, match="output past the limit"):
        read_audio(Pipe("yes"))


def test_an_hour_is_read_in_bounded_memory(write):
    size = 3600 * 16000 * 2
    path = patched(write("hour.wav"), 40, struct.pack("<I", size))
    os.truncate(patched(path, 4, struct.pack("<I", size + 36)), size + 44)
    tracemalloc.start()
    count = sum(len(block) for block, _ in audio_blocks(path, 30))
    last, _ = read_utterance(Utterance("u", "s", (), path, 3599.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, len(last)) == (size // 2, 16000) and peak < 16 * 2**20


def test_a_failing_pipe_reports_what_it_said():
    with pytest.raises(InputError, match="status 3: no luck"):
        read_audio(Pipe("echo no luck >&2; exit 3"))


def test_no_descriptor_is_left_open(write):
    good, bad = write("a.wav"), write("b.wav", b"not audio at all, only text")
    before = len(os.listdir("/dev/fd"))
    read_audio(good)
    with pytest.raises(InputError):
        read_audio(bad)
    assert len(os.listdir("/dev/fd")) == before
