import pytest

from sgmm.corpus.formats.lexicon import Lexicon, Pronunciation, read_lexicon
from sgmm.errors import InputError

CLEAN = "A AH\nA EY\nDON'T D OW N T\n"


def lexicon_of(*words):
    return Lexicon({word: [Pronunciation(("x",))] for word in words})


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        "A\tAH\nA\tEY\nDON'T\tD OW N T\n",
        "DON’T  D OW N T\nA(2) EY\nA(1) AH\nA AH\n",
        ";;; a header\n# a comment\n#another one\n// more\n#\n"
        + CLEAN.replace("EY", "EY # letter"),
        "A 1.0 AH\nA 1 EY\nDON'T 1,0 D OW N T\n",
        "A 1 AH\nA 1 EY\nDON'T 1 D OW N T\n",
        "A\t1.0\t0.2\t1.3\t0.9\tAH\nA\tEY\nDON'T\tD OW N T\n",
        "A\t1\t0.2\t1\t0.9\tAH\nA\tEY\nDON'T\tD OW N T\n",
        "<s> SIL\n</s> SIL\n<eps>\n" + CLEAN,
    ],
)
def test_lexicons_as_people_write_them(write, saved):
    assert read_lexicon(write("lexicon", saved)).pronunciations == {
        "A": [Pronunciation(("AH",)), Pronunciation(("EY",))],
        "DON'T": [Pronunciation(("D", "OW", "N", "T"))],
    }


def test_probabilities(write):
    lexicon = read_lexicon(write("lexicon", "a 0.25 x\na 1e-3 y\n"))
    assert [each.probability for each in lexicon.pronunciations["a"]] == [0.25, 0.001]


def test_phones_that_look_like_numbers(write):
    lexicon = read_lexicon(write("lexicon", "eux 2\noeuf 9 f\nerr 3:\ny 1 k\n"))
    assert lexicon.phones == ["1", "2", "3:", "9", "f", "k"]
    assert lexicon.pronunciations["y"] == [Pronunciation(("1", "k"))]


def test_any_script_and_words_that_look_like_comments(write):
    lexicon = read_lexicon(write("lexicon", "東京 t oː\nмир м и р\n#SIGN t oː\n;SEMI и\n"))
    assert set(lexicon.pronunciations) == {"東京", "мир", "#SIGN", ";SEMI"}
    assert lexicon.phones == ["oː", "t", "и", "м", "р"]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("A AH\n\nB\n", "lexicon:3: the word 'B' has no phones"),
        ("A 0.5\n", "lexicon:1: the word 'A' has no phones"),
        ("A 1.5 AH\n", "lexicon:1: the probability of 'A' is 1.5"),
        ("A 0.0 AH\n", "lexicon:1: the probability of 'A' is 0"),
        ("NEW\tN UW\nNEW YORK\tN UW Y AO K\n", "lexicon:2: .*'NEW YORK' has a space"),
        ("# nothing\n", "has no words"),
    ],
)
def test_refusals(write, saved, cause):
    with pytest.raises(InputError, match=cause):
        read_lexicon(write("lexicon", saved))


@pytest.mark.parametrize(
    ("entries", "written", "spelled"),
    [
        (["DON'T", "GO"], "don’t Go", "DON'T GO"),
        (["café"], "CAFE\u0301", "café"),
        (["straße", "οδός", "ırmak", "izmir"], "STRASSE ΟΔΌΣ IRMAK İZMİR", None),
        (["IRMAK", "İZMİR"], "ırmak izmir", None),
        (["Polish", "polish"], "Polish polish POLISH", "Polish polish polish"),
        (["well", "known", "'em", "mr."], "“Well-known,” — 'em, Mr.", "well known 'em mr."),
        (["GO"], "<s> go Home! [noise] & </s>", "GO HOME [NOISE] &"),
    ],
)
def test_transcripts_take_the_lexicons_spelling(entries, written, spelled):
    expected = spelled.split() if spelled else entries
    assert list(lexicon_of(*entries).spell_all(written.split())) == expected
