import gzip
import itertools
import math

import numpy as np
import pytest
from ngram_views import log_probability, ngrams_of

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.language.formats.arpa import read_arpa
from sgmm.language.formats.lexicon import Lexicon, Pronunciation, read_lexicon
from sgmm.language.language_model import estimate_ngrams

LEXICON = Lexicon({word: [Pronunciation(("x",))] for word in ("GO", "DON'T")})
ARPA = """\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99\t<s>\t-0.3
-0.5\t</s>
-0.4\tGO\t-0.2
-0.6\tDON'T

\\2-grams:
-0.1\t<s> GO
-0.7\tGO </s>

\\end\\
"""
NGRAMS = [
    {("<s>",): (-99, -0.3), ("</s>",): (-0.5, 0), ("GO",): (-0.4, -0.2), ("DON'T",): (-0.6, 0)},
    {("<s>", "GO"): (-0.1, 0), ("GO", "</s>"): (-0.7, 0)},
]


@pytest.mark.parametrize(
    "saved",
    [
        ARPA,
        gzip.compress(ARPA.encode(), mtime=0),
        "It starts at the \\data\\ mark:\nngram 1=nr\n\\1-grams:\n\\end\\\n" + ARPA + "the end",
        ARPA.replace("\n\n", "\n").replace("\t", " "),
        ARPA.replace("2=2", "2 =  2\nngram 3=0").replace("\\end", "\\3-grams:\n\\end"),
        ARPA.replace("2=2", "2=2\nngram 3=0"),
        ARPA.lower().replace("'", "’"),
        ARPA.replace("-99", "-inf").replace("-0.5", "-5e-1"),
    ],
)
def test_arpa_as_tools_write_it(write, saved):
    model = read_arpa(write("lm", saved), LEXICON)
    assert ngrams_of(model) == NGRAMS
    assert log_probability(model, "DON'T", ["<s>", "GO"]) == pytest.approx(-0.8)


def test_words_that_the_lexicon_lacks_are_dropped_and_counted(write):
    saved = ARPA.replace("1=4", "1=6").replace("2=2", "2=3")
    saved = saved.replace("-0.6", "-1 <unk>\n-1 STOP\n-0.6").replace("-0.7", "-1 STOP GO\n-0.7")
    model = read_arpa(write("lm", saved), LEXICON, None, findings := Findings())
    assert ngrams_of(model) == NGRAMS and findings.notes[0].endswith("lexicon (2)")


@pytest.mark.parametrize("mark", "\t ")
@pytest.mark.parametrize("space", "\xa0\u3000\u2009")
def test_only_tabs_and_plain_spaces_part_the_fields(write, space, mark):
    word, saved = f"NEW{space}YORK", ARPA.replace("\t", mark)
    lexicon = read_lexicon(write("lexicon", f"{word}\tn u\nDON'T\td o\n"))
    model = read_arpa(write("lm", saved.replace("GO", word)), lexicon)
    assert log_probability(model, lexicon.find(word), ["<s>"]) == pytest.approx(-0.1)
    assert read_arpa(write("lm", saved.replace("DON'T", space)), LEXICON).words[2:] == ["GO"]
    # Between two words of an n-gram it is a space after all.
    saved = saved.replace("<s> GO", f"<s>{space}GO\t0")
    assert ngrams_of(read_arpa(write("lm", saved), LEXICON)) == NGRAMS


def test_tags_are_left_out_even_where_the_lexicon_has_them(write):
    lexicon = Lexicon({**LEXICON.pronunciations, "[noise]": [Pronunciation(("SPN",))]})
    saved = ARPA.replace("1=4", "1=5").replace("-0.6", "-1 [noise]\n-0.6")
    assert ngrams_of(read_arpa(write("lm", saved), lexicon)) == NGRAMS


def test_of_two_spellings_of_an_ngram_the_more_probable_is_kept(write):
    saved = ARPA.replace("2=2", "2=4").replace("-0.7", "-0.3 <s> go\n-0.9 Go </s>\n-0.7")
    assert ngrams_of(read_arpa(write("lm", saved), LEXICON)) == NGRAMS


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\\data\\", "", "not an ARPA"),
        ("\\end\\", "", "truncated"),
        ("1=4", "1=5", "declares 5 1-grams, but 4 follow"),
        ("1=4", "1=4000000000", "lm:2: past the limit"),
        ("ngram 2=2", "", "lm:11: the header does not declare 2-grams"),
        ("-0.4", "nan", "lm:8: expected a log probability"),
        ("-0.4", "0.4", "lm:8: .* above zero"),
        ("<s> GO", "GO", "lm:12: expected a log probability, 2 word"),
        ("O", "X", "no word of the lexicon"),
        ("</s>", "END", "has no </s>"),
    ],
)
def test_arpa_refusals(write, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_arpa(write("lm", ARPA.replace(old, new)), LEXICON)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("count", [1, 40])
def test_estimates_sum_to_one_after_every_history(order, count):
    random = np.random.default_rng(order)
    sentences = [random.choice([*"abcd"], random.integers(5)).tolist() for _ in range(count)]
    model = estimate_ngrams(sentences, order)
    words = sorted({word for sentence in sentences for word in sentence} | {"</s>"})
    for history in itertools.product(["<s>", *"abcd"], repeat=order - 1):
        assert sum(10 ** log_probability(model, w, history) for w in words) == pytest.approx(1)


def test_kneser_ney_worked_example():
    model = estimate_ngrams([["a", "b"], ["a", "b"], ["b"]], order=2)
    # Bigrams: <s> a twice, a b twice, <s> b once, b </s> three times. So the discount is 1 / 5,
    # and b follows two distinct words in four distinct bigrams.
    expected = (2 - 0.2) / 2 + 0.2 / 2 * (2 / 4)
    assert log_probability(model, "b", ["a"]) == pytest.approx(math.log10(expected))


def test_no_text_is_refused():
    with pytest.raises(InputError, match="no text"):
        estimate_ngrams([])
