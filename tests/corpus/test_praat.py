import shutil
import struct
import subprocess

import pytest

from sgmm.base.errors import InputError
from sgmm.corpus.formats.praat_files import TRIGRAPHS
from sgmm.corpus.formats.textgrid import read_tiers
from sgmm.corpus.formats.transcripts import read_cues

LABELS = ['say "hi"! [1]', "café 漢 𝄞", r"caf\e" + "' " + r'na\i"ve \sh\o/\ss \zz9']
CUES = [
    (0, 1, ("say", '"hi"!', "[1]")),
    (1, 2, ("café", "漢", "𝄞")),
    (2, 3, ("café", "naïve", "ʃøß", r"\zz9")),
]
needs_praat = pytest.mark.skipif(not shutil.which("praat"), reason="needs the praat program")


def binary():
    def text(label):
        if label.isascii():
            return struct.pack(">H", len(label)) + label.encode()
        return struct.pack(">HH", 0xFFFF, len(label)) + label.encode("utf-16-be")

    content = b"ooBinaryFile\x08TextGrid" + struct.pack(">dd?i", 0, 3, True, 2)
    content += b"\x0cIntervalTier" + text("text") + struct.pack(">ddi", 0, 3, 3)
    for at, label in enumerate(LABELS):
        content += struct.pack(">dd", at, at + 1) + text(label)
    return content + b"\x08TextTier" + text("bell") + struct.pack(">ddid", 0, 3, 1, 1) + text("é")


def cues_in(path):
    return [(cue.start, cue.end, cue.words) for cue in read_cues(path)]


def praat(write, *lines):
    script = write("script.praat", "\n".join(lines))
    return subprocess.check_output(["praat", "--no-pref-files", "--run", script], text=True)


def quoted(text):
    return '"' + text.replace('"', '""') + '"'


def test_the_binary_form_and_trigraphs(write):
    assert cues_in(write("a.txt", binary())) == CUES
    assert list(read_tiers(write("a.TextGrid", binary()))) == ["text"]


def test_a_binary_file_that_is_cut_anywhere_is_refused(write):
    for size in range(12, len(binary())):
        with pytest.raises(InputError, match="truncated or corrupt TextGrid"):
            read_cues(write("a.TextGrid", binary()[:size]))
    with pytest.raises(InputError, match="not a TextGrid"):
        read_cues(write("a.TextGrid", b"ooBinaryFile\x05Pitch"))


@needs_praat
@pytest.mark.parametrize("form", ["text", "short text", "chronological text", "binary"])
@pytest.mark.parametrize("convert", ["", "Convert to backslash trigraphs"])
def test_every_form_that_praat_saves(write, tmp_path, form, convert):
    praat(
        write,
        'Create TextGrid: 0, 3, "text bell", "bell"',
        *(f"Insert boundary: 1, {time}" for time in (1, 2)),
        *(f"Set interval text: 1, {at}, {quoted(text)}" for at, text in enumerate(LABELS, 1)),
        'Insert point: 2, 1, "é"',
        convert,
        f'Save as {form} file: "a.TextGrid"',
    )
    assert cues_in(tmp_path / "a.TextGrid") == CUES


@needs_praat
def test_trigraphs_mean_what_they_do_in_praat(write):
    codes = [code for code in TRIGRAPHS if code[1] != " " and TRIGRAPHS[code]]
    written = quoted(" ".join("\\" + code for code in codes))
    shown = praat(write, f"writeInfo: backslashTrigraphsToUnicode$({written})")
    assert shown.split() == [TRIGRAPHS[code] for code in codes]
