import gzip
import sys
import unicodedata

import pytest

from sgmm.base import text
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import fields, read_lines

CLEAN = "a café crème\nb 東京 Привет\n"
RUSSIAN = """Вчера вечером мы долго гуляли по старому городу и говорили о том, как быстро
проходит время. На площади играли дети, а возле реки сидели рыбаки. Потом начался сильный дождь,
и нам пришлось вернуться домой раньше, чем мы хотели. Утром погода снова стала хорошей."""


def rows(path, *options):
    return [fields(line) for _, line in read_lines(path, *options)]


@pytest.mark.parametrize(
    "saved",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", " \n\n\t\n", "\n\ufeff")),
        *(
            CLEAN.replace(" ", space)
            for space in ("\t", "  ", "\xa0", "\u3000", "\u2009", "\u200b")
        ),
        unicodedata.normalize("NFD", CLEAN),
        CLEAN.replace("caf", "\u200eca\xadf") + "\u200b\n\x1a",
        CLEAN.rstrip(),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(write, saved):
    assert rows(write("text", saved)) == [["a", "café", "crème"], ["b", "東京", "Привет"]]


def test_line_numbers_count_blank_lines(write):
    assert list(read_lines(write("text", "a\r\n\r\nb"))) == [(1, "a"), (3, "b")]


@pytest.mark.parametrize(
    ("content", "code_page"),
    [
        ("schöne Grüße", "cp1252"),
        ("le garçon a déjà mangé à la fête", "cp1252"),
        ("don’t stop", "cp1252"),
        ("Il est très tôt", "cp1252"),
        ("zażółć gęślą jaźń", "cp1250"),
        ("příliš žluťoučký kůň", "cp1250"),
        (RUSSIAN, "cp1251"),
        (RUSSIAN, "koi8-r"),
        ("今日はいい天気ですね", "cp932"),
    ],
)
def test_a_code_page_is_read_and_noted(write, content, code_page):
    findings = Findings()
    path = write("text", content.encode(code_page))
    assert sum(rows(path, None, findings), []) == content.split()
    assert f"read as {code_page}" in findings.notes[0]


@pytest.mark.parametrize(
    ("content", "code_page"),
    [("crème", "cp1252"), ("да", "cp1251"), ("schön", "mac_roman"), ("東京", "cp932")],
)
def test_the_key_names_a_code_page(write, content, code_page):
    path = write("text", f"first\nu {content}\n".encode(code_page))
    assert rows(path, code_page)[1] == ["u", content]


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "utf-16-le", "utf-32"])
def test_the_key_does_not_spoil_unicode_files(write, form):
    assert rows(write("text", "la crème".encode(form)), "cp1252") == [["la", "crème"]]


def test_utf_8_needs_no_detector(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "chardet", None)
    assert rows(write("text", "crème".encode("utf-8-sig"))) == [["crème"]]


def test_what_is_said_of_many_files_is_one_note(write):
    findings = Findings()
    for name in "abc":
        rows(write(name, "schöne Grüße".encode("cp1252")), None, findings)
    (note,) = findings.notes
    assert "a and 2 more: read as cp1252" in note


@pytest.mark.parametrize(
    ("content", "encoding", "cause"),
    [
        (b"caf\xe8", "latin-99", "not a known text encoding"),
        ("café\nno\n".encode() + b"cr\xe8me", None, "text:3: this line is not UTF-8"),
        (b"go\0home!", None, "text:1: not a text file"),
        (b"a\nb\x81", "cp1252", "text:2: not valid cp1252"),
        ("ab\ncd".encode("utf-16")[:-1], None, "text:2: not valid utf-16"),
        (b"some words\nthen\0\0\0\0", None, "text:2: not a text file"),
        (gzip.compress(b"words " * 99, mtime=0)[:-9], None, "truncated or corrupt gzip"),
    ],
)
def test_refusals(write, content, encoding, cause):
    with pytest.raises(InputError, match=cause):
        rows(write("text", content), encoding)


def test_the_size_limit_holds_after_decompression(write, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="past the limit of 1,000 bytes"):
        rows(write("text", gzip.compress(b"a" * 1001)))
