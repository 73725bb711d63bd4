"""Telling the kind of an audio file by its first bytes."""

import re

# By kind: the mark that a file begins with, and what follows that in a sound one. The two together
# do not occur by chance, so they can be searched for.
SIGNATURES = {
    "wav": (rb"(?:RIFF|RF64|BW64)", rb"....WAVE"),
    "rifx": (rb"RIFX", rb"....WAVE"),
    "w64": (rb"riff", rb"\x2e\x91\xcf\x11"),
    "aiff": (rb"FORM", rb"....AIF[FC]"),
    "caf": (rb"caff", rb"\0\x01\0\0desc"),
    "au": (rb"\.snd", rb"\0\0......\0\0\0"),
    "sphere": (rb"NIST_1A", rb"\s"),
    "flac": (rb"fLaC", rb"[\0\x80]\0\0\x22"),
    "ogg": (rb"OggS", rb"\0\x02"),
    "id3": (rb"ID3", rb"[\x02-\x04]\0.[\0-\x7f]{4}"),
    "mp4": (rb"(?:\0\0..ftyp|....(?:moov|mdat|wide))", rb""),
    "matroska": (rb"\x1a\x45\xdf\xa3", rb".{1,8}\x42[\x82\x86]"),
    "asf": (rb"\x30\x26\xb2\x75", rb"\x8e\x66\xcf\x11"),
    "amr": (rb"#!AMR", rb"(?:-WB)?\n"),
}
MARKS = {kind: re.compile(mark, re.DOTALL) for kind, (mark, _) in SIGNATURES.items()}
STARTS = {kind: re.compile(b"".join(both), re.DOTALL) for kind, both in SIGNATURES.items()}

# MP3 and AAC are bare frames. Their mark is so short that samples often look like one.
FRAME = re.compile(rb"\xff[\xe2-\xfd]")
FRAMES_AS_PROOF, BYTES_AS_PROOF = 4, 8192
# In a first frame of no sound: how many frames and bytes the file has.
XING = re.compile(
    rb"\xff[\xe2-\xfd].{11,36}?(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f](.{4})(.{4})", re.DOTALL
)
# ISO 11172-3 and 13818-3: kbit/s by a header's index, for MPEG-1's layers III and II, and MPEG-2.
BIT_RATES = (
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 0),
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
)
SAMPLE_RATES = (44100, 48000, 32000)  # of MPEG-1, which later versions halve

Content = bytes | bytearray | memoryview


def kind_of(content: Content, start: int = 0) -> str | None:
    """Of the file that begins at `start`: a key of SIGNATURES, mp3 or aac."""
    is_framed = count_frames(content, start, FRAMES_AS_PROOF)[0] == FRAMES_AS_PROOF
    if is_framed or XING.match(content, start):
        return frame_kind(content, start)
    return next((kind for kind, mark in MARKS.items() if mark.match(content, start)), None)


def tag_bytes(content: Content) -> int:
    """Of the ID3 or APE tag that `content` begins with, or else 0."""
    if STARTS["id3"].match(content):
        return 10 + sum(byte << 7 * place for place, byte in enumerate(content[9:5:-1]))
    if content[:8] == b"APETAGEX":
        return 32 + int.from_bytes(content[12:16], "little")
    return 128 * (content[:3] == b"TAG")


def frame_kind(content: Content, start: int = 0) -> str | None:
    """By the mark of one frame, which is no proof."""
    return ("mp3" if content[start + 1] & 6 else "aac") if FRAME.match(content, start) else None


def count_frames(content: Content, start: int, most: float = float("inf")) -> tuple[int, int]:
    """How many whole frames of one stream follow each other from `start`, and where they end."""
    count, end = 0, start
    while count < most and 6 < (size := frame_bytes(content, end)) <= len(content) - end:
        if content[end + 1] >> 1 != content[start + 1] >> 1:  # another version or layer
            break
        count, end = count + 1, end + size
    return count, end


def frame_bytes(content: Content, start: int) -> int:
    """0 if no frame of AAC (ADTS) begins there, nor one of MPEG's layer II or III."""
    if not FRAME.match(content, start):
        return 0
    header = bytes(content[start : start + 6]).ljust(6)
    version, layer, rate_index = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3), header[2] >> 2 & 3
    if layer == 4:
        is_aac = version >= 2 and header[2] >> 2 & 15 < 13
        return is_aac * (int.from_bytes(header[3:], "big") >> 5 & 0x1FFF)
    if layer == 1 or version == 1 or rate_index == 3:
        return 0
    bit_rate = 1000 * BIT_RATES[3 - layer if version == 3 else 2][header[2] >> 4]
    samples = 1152 if version == 3 or layer == 2 else 576
    rate = SAMPLE_RATES[rate_index] >> min(3 - version, 2)
    return samples // 8 * bit_rate // rate + (header[2] >> 1 & 1)
