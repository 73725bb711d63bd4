import re
from dataclasses import replace

import numpy as np
import pytest

from sgmm.base.errors import InputError
from sgmm.corpus.check import check_corpus
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.language import espeak
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.language.pronouncing import fill_gaps, guessed_words, make_lexicon

needs_espeak = pytest.mark.skipif(not espeak.is_installed(), reason="needs espeakng-loader")


def said(lexicon, word):
    return [" ".join(each.phones) for each in lexicon.pronunciations.get(word, [])]


@pytest.mark.parametrize(
    ("language", "written", "spoken"),
    [
        ("en", "1965, 1,200 21st", "nineteen sixty five one thousand two hundred twenty first"),
        (
            "en",
            "-3.5 007 10-12 B52",
            "minus three point five zero zero seven ten twelve b fifty two",
        ),
        ("es", "¿21? 1.000 2,5", "veintiuno mil dos punto cinco"),
        ("ru", "«2» 500", "два пятьсот"),
        ("xx", "21", "21"),
        (None, "21", "21"),
    ],
)
def test_numbers_are_spelled_out(language, written, spoken):
    assert " ".join(Lexicon({}, language).spell_all(written.split())) == spoken


@pytest.mark.parametrize(
    ("word", "phones"),
    [("l'eau", "l e a u"), ("мой", "м о й"), ("किताब", "क ि त ा ब"), ("한", "ᄒ ᅡ ᆫ"), ("ẹ́", "ẹ́")],
)
def test_letters_of_any_alphabet_are_phones(word, phones):
    lexicon = make_lexicon([word, "[noise]", "21", "%"] * 10, "xx", "letters")
    assert list(lexicon.pronunciations) == [word] and said(lexicon, word) == [phones]


def test_a_rare_accent_shares_its_letter_and_gaps_add_no_phone():
    lexicon = make_lexicon(["mama"] * 10 + ["mamá"], "es", "letters")
    filled = fill_gaps(lexicon, ["àm", "mamá", "max", "<unk>"])
    assert filled.phones == ["a", "m"] and said(filled, "àm") == ["a m"]
    assert filled.pronunciations.keys() == {"mama", "mamá", "àm"}


def test_a_lexicons_own_rules_are_learned_for_its_gaps():
    sounds = {"sh": "SH", "x": "K S", "ce": "S EH", "ca": "K AA", "t": "T", "o": "OW", "ma": "M AA"}
    random, entries = np.random.default_rng(0), {}
    for _ in range(300):
        parts = random.choice(list(sounds), random.integers(2, 5))
        entries["".join(parts)] = " ".join(sounds[part] for part in parts)
    words = list(entries)
    known = {word: [Pronunciation(tuple(entries[word].split()))] for word in words[:-40]}
    filled = fill_gaps(Lexicon(known), words)
    assert all(said(filled, word) == [entries[word]] for word in words)


@needs_espeak
def test_espeak_gives_phones_and_they_map_to_a_lexicons_own():
    words = ["queso", "casa", "saco", "toca", "que", "seta", "hasta"]
    lexicon = make_lexicon(words * 10, "es")
    assert said(lexicon, "queso") == ["k e s o"] and said(lexicon, "hasta") == ["a s t a"]
    assert said(fill_gaps(lexicon, ["hoque"]), "hoque") == ["o k e"]
    own = {word: [Pronunciation(tuple(said(lexicon, word)[0].upper().split()))] for word in words}
    # No entry has the letter k, so only the sound can lead here.
    assert said(fill_gaps(Lexicon(own, "es"), ["teko"]), "teko") == ["T E K O"]
    assert len(said(make_lexicon(["в"], "ru"), "в")) == 2  # the letter's name, and the word


@needs_espeak
def test_the_names_of_foreign_letters_are_no_pronunciation():
    assert make_lexicon(["東京", "かな", "sí"], "es").pronunciations.keys() == {"sí"}
    lexicon = make_lexicon(["alpha", "beta", "chinese", "letter"], "en", "espeak")
    assert fill_gaps(lexicon, ["αβ", "東京"]) == lexicon


@needs_espeak
def test_a_word_in_the_ipa_is_pronounced_as_it_is_written():
    ways = {"ʔumi": "ʔ u m i", "ˈtʰaːka": "tʰ aː k a", "miθo": "m i θ o", "ṭaka": "t a k a"}
    lexicon = make_lexicon([*ways] * 10, "es")
    assert {word: said(lexicon, word) for word in ways} == {x: [ways[x]] for x in ways}
    assert said(make_lexicon(["bəd"] * 10, "az"), "bəd") == ["b æ d"]  # as that language spells
    entries = {"SHE": "SH IY", "IT": "IH T", "TIP": "T IH P", "PIT": "P IH T", "SHIP": "SH IH P"}
    entries |= {"TEA": "T IY", "EAT": "IY T", "PEEP": "P IY P", "SHEET": "SH IY T"}
    known = {word: [Pronunciation(tuple(way.split()))] for word, way in entries.items()}
    filled = fill_gaps(Lexicon(known, "en"), ["ʔɪʃ", "tʰiʃ"])
    assert said(filled, "ʔɪʃ") + said(filled, "tʰiʃ") == ["IH SH", "T IY SH"]


@pytest.fixture
def spanish(write, tmp_path):
    for name, text in (("train", "Marque 2, señor."), ("dev", "dos"), ("test", "Marque mesa")):
        write(f"root/{name}/{name}/1.wav"), write(f"root/{name}/{name}/1.txt", text)
    return DataSettings("folder", root=str(tmp_path / "root"), language="es")


def test_the_language_is_all_that_it_takes(spanish, monkeypatch):
    monkeypatch.setattr(espeak, "is_installed", lambda: False)
    corpus = load_corpus(spanish)
    assert corpus.train[0].words == ("marque", "dos", "señor")
    assert corpus.lexicon.pronunciations.keys() == {"marque", "dos", "señor"}  # nothing from test
    assert {"numbers spelled out (1): 2 as dos"} < {*corpus.notes}
    assert any("from the letters" in note for note in corpus.notes)
    with pytest.raises(InputError, match="pip install espeakng-loader"):
        load_corpus(replace(spanish, pronunciations="espeak"))


@pytest.mark.parametrize("key", ["text", "lm"])
def test_more_text_or_a_language_model_adds_its_words(spanish, write, key):
    arpa = "\\data\\\nngram 1=2\n\\1-grams:\n-1 </s>\n-1 MESA\n\\end\\\n"
    path = write("more", {"text": "¡Mesa 2!\n\n", "lm": arpa}[key])
    corpus = load_corpus(replace(spanish, pronunciations="letters", **{key: str(path)}))
    assert said(corpus.lexicon, "mesa") == ["m e s a"]
    assert corpus.text == ([("mesa", "dos")] if key == "text" else [])


def test_a_lexicon_that_covers_too_little_stops_the_run(spanish, write):
    path = write("lexicon", "marque M A R K E\nsoda S O D A\nnorma N O R M A\n")
    given = replace(spanish, lexicon=str(path), pronunciations="auto", language=None)
    with pytest.raises(InputError, match="67% of the training words .*set data.language"):
        load_corpus(given)
    assert len(load_corpus(replace(given, max_unknown=0.7)).lexicon.pronunciations) == 3
    corpus = load_corpus(replace(given, language="es", pronunciations="letters"))
    assert said(corpus.lexicon, "dos") == ["D O S"]
    assert "words whose pronunciations were guessed (2): dos, señor" in corpus.notes


@pytest.mark.parametrize(("language", "word"), [("tr", "kır"), (None, "kir")])
def test_turkish_capitals_need_the_language_or_get_a_note(spanish, write, language, word):
    write("root/test/test/1.txt", "KIR KİR")
    path = write("lexicon", "kır k ɯ r\nkir k i r\n")
    corpus = load_corpus(replace(spanish, lexicon=str(path), language=language), test_only=True)
    assert corpus.test[0].words == (word, "kir")
    assert any("ambiguous" in note and "KIR" in note for note in corpus.notes) == (not language)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"language": "Spanish"}, "takes a code such as es"),
        ({"pronunciations": "guess"}, "must be one of"),
        ({"pronunciations": "none"}, "needs data.lexicon"),
        ({"text": "more", "lm": "model"}, "give it or data.lm"),
    ],
)
def test_refusals(spanish, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_corpus(replace(spanish, **keys))


@pytest.mark.parametrize("language", ["en", None])
@pytest.mark.parametrize(
    ("style", "zero", "the"),
    [
        (lambda phones: re.sub(r"\d", "", phones), ["Z IH R OW", "Z IY R OW"], ["D AH", "D IY"]),
        (str.lower, ["z ih1 r ow1", "z iy1 r ow1"], ["d ah1", "d iy1"]),
    ],
)
def test_an_english_word_is_looked_up_before_it_is_guessed(language, style, zero, the):
    entries = {"ZED": "Z EH1 D", "ROW": "R OW1", "IT": "IH1 T", "TEA": "T IY1", "UP": "AH1 P"}
    known = {word: [Pronunciation(tuple(style(way).split()))] for word, way in entries.items()}
    lexicon = Lexicon(known, language)
    filled = fill_gaps(lexicon, ["ZERO", "THE", "ZEDUP"], "letters")
    assert (said(filled, "ZERO"), said(filled, "THE")) == (zero, the)
    assert guessed_words(lexicon, filled) == ["ZEDUP"] and filled.phones == lexicon.phones
    spanish = Lexicon(known, "es")
    assert guessed_words(spanish, fill_gaps(spanish, ["ZERO"], "letters")) == ["ZERO"]


@pytest.mark.parametrize(
    ("language", "text", "is_unspaced"),
    [
        ("zh", "今天天气很好。", True),
        ("zh", "今天 天气 很 好 ， 一帆风顺。", False),
        ("ja", "今日はいい天気ですね", True),
        ("ja", "今日 は いい コンピューター です", False),
        ("th", "วันนี้อากาศดีมาก", True),
        ("th", "วันนี้ อากาศ ดี มาก", False),
        ("en", "thequickbrownfoxjumpsoverthedog", True),
        (
            "de",
            "die Geschwindigkeitsbegrenzung gilt",
            False,
        ),
    ],
)
def test_text_without_spaces_is_noted(write, tmp_path, language, text, is_unspaced):
    write("s/a.wav"), write("s/a.txt", text)
    report = check_corpus(DataSettings("folder", test=str(tmp_path), language=language))
    assert ("needs spaces between its words" in str(report)) == is_unspaced
