"""No audio is dropped: not of files joined by `cat`, nor past a stated length, nor from a pipe."""

import io
import os
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
import soundfile

from sgmm.base.errors import InputError
from sgmm.base.notes import InputWarning
from sgmm.corpus.formats.audio import audio_seconds, read_audio
from sgmm.corpus.formats.piped_audio import piped_audio
from sgmm.corpus.types import Pipe

RATE = 48000
KINDS = [("ipod", "aac"), ("webm", "libopus"), ("adts", "aac"), ("wav", "libmp3lame")]
NATIVE = ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "NIST", "FLAC", "MP3", "OGG", "OPUS"]
FOREIGN = {"m4a": ("ipod", "aac"), "webm": ("webm", "libopus"), "aac": ("adts", "aac")}
FOREIGN["bare mp3"] = "mp3", "libmp3lame"
NOISE = np.random.default_rng(0).integers(-9000, 9000, 9001).astype("<i2")
PICTURE = np.random.default_rng(1).bytes(3000)
ID3 = b"ID3\4\0\0" + bytes([0, 0, 3000 >> 7, 3000 & 127]) + PICTURE
ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")


def encode(path, samples, container, codec, starts=(0,), **options):
    with av.open(str(path), "w", container, options) as out:
        stream = out.add_stream(codec, RATE, layout="mono")
        for start in starts:
            frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
            frame.sample_rate, frame.pts = RATE, start * RATE
            out.mux(stream.encode(frame))
        out.mux(stream.encode(None))
    return path


class Trickle(io.BytesIO):
    def read1(self, size):
        return super().read1(min(size, 333))


@pytest.fixture
def saved(tmp_path):
    def save(samples, kind, rate=RATE):
        path = tmp_path / "saved"
        if kind in FOREIGN:
            bare = {"write_xing": "0", "id3v2_version": "0"} if kind == "bare mp3" else {}
            return encode(path, samples, *FOREIGN[kind], **bare).read_bytes()
        container, subtype = ("OGG", kind) if kind == "OPUS" else (kind, None)
        soundfile.write(path, samples, rate, subtype, format=container)
        return path.read_bytes()

    return save


@pytest.fixture
def heard(write):
    """The samples of these bytes, which must be the same from a file and from a pipe."""

    def hear(content):
        samples, rate = read_audio(path := write("heard", content))
        assert audio_seconds(path) == len(samples) / rate
        pieces, rates = zip(*piped_audio(Trickle(content), None, 11025), strict=True)
        assert {*rates} == {rate}
        np.testing.assert_allclose(np.concatenate(pieces), samples, atol=1e-6)
        return samples

    return hear


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def wav(data, stated=None, bits=16, block=2, tag=1):
    stated = len(data) if stated is None else stated
    form = chunk(b"fmt ", struct.pack("<HHIIHH", tag, 1, 8000, 8000 * block, block, bits))
    sizes = [struct.pack("<I", min(size, 2**32 - 1)) for size in (stated + 36, stated)]
    return b"RIFF" + sizes[0] + b"WAVE" + form + b"data" + sizes[1] + data


@pytest.mark.parametrize("kind", [*NATIVE, *FOREIGN])
def test_joined_files_give_each_part_in_turn(kind, saved, heard, tone, write):
    first, second = saved(tone(0.5, RATE), kind), saved(tone(0.3, RATE)[::-1].copy(), kind)
    parts = np.concatenate([heard(each) for each in (first, second, first)])
    whole = heard(first + second + first)
    np.testing.assert_allclose(whole, parts, atol=0.02 if kind in ("aac", "bare mp3") else 0)
    assert np.array_equal(
        read_audio(write("a", first + second + first), 0.5, 1)[0], whole[24000:RATE]
    )


@pytest.mark.parametrize("kinds", ["MP3,MP3", "bare mp3,MP3", "MP3,aac", "FLAC,FLAC", "WAV,MP3"])
def test_tags_between_joined_files_are_not_audio(kinds, saved, heard, tone):
    files = [saved(tone(0.4, RATE), kind) for kind in kinds.split(",")]
    found = heard(b"".join(ID3 + each + ID3V1 for each in files))
    np.testing.assert_allclose(found, np.concatenate([*map(heard, files)]), atol=1e-4)


@pytest.mark.parametrize("kind", ["WAV", "MP3", "OGG"])
def test_a_part_of_another_rate_and_channels_is_converted(kind, saved, heard, tone):
    stereo = np.outer(tone(0.5, 44100), [1.5, 0.5])
    found = heard(saved(tone(0.25), kind, 16000) + saved(stereo, kind, 44100))
    assert len(found) == 12000 and np.std(found[4000:] - tone(0.5)) < 0.02


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "OPUS", "MP3", "aac", "bare mp3"])
def test_a_cut_in_the_second_file_is_refused(kind, saved, tone, write):
    content = saved(tone(1.0, RATE), kind)
    with pytest.raises(InputError, match="cut: truncated"):
        read_audio(write("cut", content + content[: len(content) * 3 // 4 | 1]))


def test_an_empty_wav_hides_no_file_after_it(heard):
    assert np.array_equal(heard(wav(b"") + wav(NOISE.tobytes())), NOISE / 2**15)


@pytest.mark.parametrize("counts", [bytes(8), None], ids=["unwritten", "too few bytes"])
def test_an_mp3_whose_tag_is_wrong_is_whole(counts, saved, heard, tone):
    content = saved(tone(1.0, RATE), "MP3")
    place = content.index(b"Xing") + 8
    counts = counts or content[place : place + 4] + struct.pack(">I", len(content) // 2)
    found = heard(content[:place] + counts + content[place + 8 :])
    assert len(found) / RATE == pytest.approx(1.03, abs=0.04)


@pytest.mark.parametrize("place", [3, 100, 2000, 2001, 2002, 2003])
def test_a_damaged_frame_of_an_untagged_mp3_costs_only_its_time(place, saved, write, tone):
    content = saved(tone(1.0, RATE), "bare mp3")
    path = write("a", content[:place] + PICTURE[:200] + content[place + 200 :])
    assert audio_seconds(path) == pytest.approx(1.0, abs=0.1)


METADATA = [
    b"",
    chunk(b"LIST", b"INFO" + chunk(b"ICMT", b"said twice " * 99)),
    chunk(b"id3 ", ID3 + b"!") + chunk(b"_PMX", PICTURE),
]


@pytest.mark.parametrize("stated", [None, 0, 2000, 2001, 0x7FFFFFFF, 0xFFFFFFFF])
@pytest.mark.parametrize("after", METADATA, ids=["nothing", "list", "two chunks"])
def test_a_wav_has_all_its_samples_whatever_it_states(stated, after, heard):
    content = wav(NOISE.tobytes(), stated) + after
    assert np.array_equal(heard(content), NOISE / 2**15)
    assert np.array_equal(heard(content * 2), np.tile(NOISE, 2) / 2**15)


@pytest.mark.parametrize(
    "after",
    [
        ID3,
        ID3V1,
        b"\r\n",
        chunk(b"Own1", PICTURE),
        b"APETAGEX" + struct.pack("<II16x", 2000, 3000) + PICTURE,
    ],
    ids=["id3", "id3v1", "line end", "chunk", "ape"],
)
@pytest.mark.parametrize("padding", [b"", b"\0"])
def test_what_follows_an_odd_count_of_bytes_is_not_samples(after, padding, heard):
    data = (NOISE // 256 + 128).astype("u1").tobytes()
    content = wav(data, bits=8, block=1) + padding + after
    assert np.array_equal(heard(content), NOISE // 256 / 128)


def test_zeros_after_a_wav_file_are_left_out(write):
    assert len(read_audio(write("a", wav(NOISE.tobytes()) + bytes(4096)))[0]) == len(NOISE)


@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
def test_a_streamed_rf64_states_no_length(filler, saved, heard):
    content = saved(NOISE, "RF64")
    assert np.array_equal(heard(content[:20] + filler * 24 + content[44:]), NOISE / 2**15)


def test_compressed_samples_past_the_stated_length(write, heard, tone):
    content = write("a.wav", subtype="IMA_ADPCM").read_bytes()
    place = content.index(b"data") + 4
    found = heard(content[:place] + struct.pack("<I", 1024) + content[place + 4 :])
    assert np.std(found[:16000] - tone()) < 0.01


@pytest.mark.parametrize(
    ("bits", "block", "width"), [(24, 4, 4), (20, 4, 4), (12, 2, 2), (16, 0, 2)]
)
@pytest.mark.parametrize("stated", [None, 0xFFFFFFFF])
def test_the_block_gives_the_bytes_of_a_sample(bits, block, width, stated, heard):
    data = (NOISE.astype(f"<i{width}") << 8 * width - 16).tobytes()
    assert np.array_equal(heard(wav(data, stated, bits, block)), NOISE / 2**15)


@pytest.mark.parametrize("start", [b"\xff\xfb\x90\x64", b"\xff\xf1\x50\x40", b"\xff\xff\xff\xff"])
def test_bare_samples_that_begin_like_a_frame_stay_samples(start):
    content = start + (NOISE // 1000).tobytes()
    with pytest.warns(InputWarning, match="no header"):
        pieces = [piece for piece, _ in piped_audio(Trickle(content), None, 8000)]
    assert np.array_equal(np.concatenate(pieces), np.frombuffer(content, "<i2") / 2**15)


def test_a_compressed_pipe_can_be_taken_as_a_file(saved, tone):
    compressed, taken = saved(tone(0.3, RATE), "aac"), []
    for content, has_pieces in ((compressed, False), (wav(NOISE.tobytes()) + compressed, True)):
        pieces = piped_audio(Trickle(content), None, 8000, lambda x: taken.append(x.read_bytes()))
        assert bool([*pieces]) == has_pieces and taken == [compressed]


def test_threads_that_read_one_command_run_it_once(write, tmp_path):
    command = Pipe(f"echo ran >>{tmp_path}/log; cat {write('a.wav')}")
    read_audio(command)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda k: len(read_audio(command, k / 9)[0]), range(8)))
    assert (tmp_path / "log").read_text() == "ran\n"


def test_usual_formats_need_no_pyav(saved, write, tone):
    files = [saved(tone(), kind, 16000) for kind in ("WAV", "FLAC", "OPUS")]
    paths = [write(str(k), each) for k, each in enumerate([*files, *(2 * x for x in files)])]
    program = (
        "import sys; sys.modules['av'] = None; from sgmm.corpus.formats.audio import read_audio; "
        "print(*(len(read_audio(path)[0]) // 16000 for path in sys.argv[1:]))"
    )
    said = subprocess.check_output([sys.executable, "-c", program, *paths], text=True)
    assert said.split() == [*"111222"]


@pytest.mark.parametrize(("container", "codec"), KINDS)
def test_phones_and_browsers_recordings_are_read_by_content(tmp_path, tone, container, codec):
    clean = tone(2.0, RATE)
    path = encode(tmp_path / "é.wav", clean, container, codec)
    samples, rate = read_audio(path)
    assert rate == RATE and len(samples) / rate == audio_seconds(path) == pytest.approx(2, abs=0.1)
    # Some containers do not say by how much the codec delays the sound.
    delay = np.correlate(samples[:14000], clean[:12000]).argmax()
    assert np.std(samples[delay:][:90000] - clean[:90000]) < 0.03
    assert np.std(read_audio(path, 1.5, 1.75)[0] - samples[72000:84000]) < 1e-3


@pytest.mark.parametrize(("container", "codec"), [KINDS[0], KINDS[1], KINDS[3]])
@pytest.mark.parametrize("options", [{}, {"movflags": "faststart"}])
def test_a_cut_file_is_refused(tmp_path, tone, container, codec, options):
    path = encode(tmp_path / "cut", tone(2.0, RATE), container, codec, **options)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(InputError, match="cut: truncated"):
        read_audio(path)


def test_a_live_recording_states_no_length_and_its_gaps_keep_their_time(tmp_path, tone):
    path = tmp_path / "live.webm"
    encode(path, tone(0.5, RATE), "webm", "libopus")
    with (
        av.open(str(path)) as source,
        av.open(str(tmp_path / "gap"), "w", "webm", {"live": "1"}) as out,
    ):
        stream = out.add_stream_from_template(source.streams.audio[0])
        for place, packet in enumerate(each for each in source.demux() if each.size):
            packet.pts = packet.dts = packet.pts + 1000 * (place > 10)
            packet.stream = stream
            out.mux(packet)
    samples, _ = read_audio(tmp_path / "gap")
    assert len(samples) / RATE == pytest.approx(1.5, abs=0.05)
    assert not samples[RATE // 2 : RATE].any() and samples[-RATE // 4 :].std() > 0.1
