import pytest

from sgmm.base.errors import InputError
from sgmm.language.formats.lexicon import Lexicon, Pronunciation, read_lexicon
from sgmm.language.tags import is_tag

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
        ("NO,N OW,a denial\n", "lexicon:1: 'NO' has several columns"),
        ("A AH\nAN AH N\nNO,N OW\n", "lexicon:3: 'NO,N' ends at a separator"),
        ("A AH\nAN AH N\nUH AH N, N\n", "lexicon:3: .*each pronunciation its own line"),
        ("NO N OW 0.5\n", "lexicon:1: .*a probability goes before"),
        ("cheese /tSi:z/\n", "lexicon:1: cannot tell the phones"),
        ("Y EH S,YES\nN OW,NO\n", "lexicon:1: 'Y' has 'S,YES' for a phone: put the word first"),
        ("/jɛs/\tyes\n", "lexicon:1: /jɛs/ looks like phones"),
        ("yes\t/jɛs/\tchecked\n", "lexicon:1: 'yes' has '/jɛs/' for a phone: .*name the columns"),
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
        (["GO"], "[go], <go>. go{go}go [ go on ]", "[GO] <GO> GO {GO} GO [GO_ON]"),
        (["Masse", "Maße"], "MASSE masse MAẞE maße", "Masse Masse Maße Maße"),
        (["l'", "qu'", "eau", "est-ce", "l'on"], "L’eau qu'est-ce l'on", "l' eau qu' est-ce l'on"),
        (["ann", "'s", "o'"], "Ann's o'brien", "ann 's o'brien"),
    ],
)
def test_transcripts_take_the_lexicons_spelling(entries, written, spelled):
    expected = spelled.split() if spelled else entries
    assert list(lexicon_of(*entries).spell_all(written.split())) == expected


@pytest.mark.parametrize(
    "saved",
    [
        "YES,Y EH S\nNO,N OW\n",
        "YES, Y, EH, S\nNO, N, OW,\n",
        'YES,"Y,EH,S"\nNO,"N,OW"\n',
        "YES Y EH S;\nNO N OW;\n",
        "YES: Y EH S\nNO: N OW\n",
        '"YES" "Y EH S"\n"NO" "N OW"\n',
        '\ufeffword;pronunciation\r\n"YES";"Y EH S"\r\n"NO";"N OW"\r\n;\r\n',
        "sep=,\n,Phonemes,Word,Notes\n0,Y EH S,YES,heard twice\n1,N OW,NO,\n",
        "Word|Probability|Phones\nYES|1|Y EH S\nNO|1,0|N OW\n",
        "YES  [YES]  Y EH S\nNO   [NO]  1.0  N OW\n",
        "YES\t[]\tY EH S\nNO\tN OW\n",
        "My lexicon, second draft\n\nWord\tPhones\nYES\tY EH S\nNO\tN OW\n",
        "My lexicon, second draft\nYES Y EH S\nNO N OW\n",
        "Word list with pronunciations\nYES,Y EH S\nNO,N OW\n",
        "Our lex v2\nYES;Y EH S\nNO;N OW\n",
        "Lexicon\n\nYES Y EH S\nNO N OW\n",
        "WORD PHONES\nYES Y EH S\nNO N OW\n",
        "YES Y EH1 S\nYES Y EH2 S\nNO N OW0\n",
        "YES Y EH S\nYES y eh s\nNO n ow\n",
        "YES /Y EH S/\nNO /N OW/\n",
    ],
)
def test_lexicons_from_other_tools(write, saved):
    assert read_lexicon(write("lexicon", saved)).pronunciations == {
        "NO": [Pronunciation(("N", "OW"))],
        "YES": [Pronunciation(("Y", "EH", "S"))],
    }


@pytest.mark.parametrize("form", ["{}\t/{}/", "{} [{}]", "{},{}"])
def test_the_ipa_needs_no_spaces(write, form):
    written = {"yes": "jɛs", "cheese": "ˈt͡ʃʰiː.z", "bon": "bɔ̃"}
    lexicon = read_lexicon(
        write("lexicon", "My words\n" + "\n".join(form.format(*e) for e in written.items()))
    )
    assert len(lexicon.pronunciations) == 3
    found = [" ".join(lexicon.pronunciations[word][0].phones) for word in written]
    assert found == ["j ɛ s", "t͡ʃʰ iː z", "b ɔ̃"]


def test_several_pronunciations_between_slashes(write):
    entry = read_lexicon(write("lexicon", "the\t/ðə/, /ði/\n")).pronunciations["the"]
    assert [each.phones for each in entry] == [("ð", "i"), ("ð", "ə")]


def test_stress_can_be_kept_and_tones_always_are(write):
    stressed = write("lexicon", "A AH0\nUP AH1 P\n")
    assert read_lexicon(stressed, keep_stress=True).phones == ["AH0", "AH1", "P"]
    assert read_lexicon(write("lexicon", "好 h ao3\n猫 m ao1\n")).phones == ["ao1", "ao3", "h", "m"]


def test_a_first_entry_with_long_phones_is_no_title(write):
    others = "".join(f"w{number} zh uang{number % 4}\n" for number in range(30))
    assert "羊" in read_lexicon(write("lexicon", f"羊 iang2\n{others}")).pronunciations


def test_a_no_break_space_parts_nothing_in_a_line_with_tabs(write):
    lexicon = read_lexicon(write("lexicon", "NEW\xa0YORK\tN UW Y AO K\nNO\tN OW\n"))
    assert lexicon.find("new\xa0york") == "NEW\xa0YORK"


def test_tags_are_told_from_words():
    assert all(map(is_tag, ["[noise]", "<UNK>", "{breath}", "++UH++", "!SIL"]))
    assert not any(map(is_tag, ["go", "(go)", "[go", "<3", "[a][b]", "c++"]))


def test_spn_and_sil_are_every_models_noise_and_silence(write):
    path = write("lexicon", "[hum]\tspn\n!sil\tsil\nmat\t0.9\t0.1\t1.2\t1.0\tm ae1 t\n")
    assert read_lexicon(path).phones == ["SIL", "SPN", "ae", "m", "t"]
    model = ["SIL", "SPN", "AE", "M", "T"]
    assert read_lexicon(path, phones=model).phones == sorted(model)


@pytest.mark.parametrize("title", ["Lexicon v2\n\n", "Made in 2020\nby our group\n"])
def test_a_title_is_unlike_every_entry(write, title):
    entries = "oeuf 9 f\nneuf n 9 f\n"
    assert list(read_lexicon(write("lexicon", title + entries)).pronunciations) == ["neuf", "oeuf"]
    assert "eux" in read_lexicon(write("lexicon", "eux 2\n\noeuf 9 f\ny i\n")).pronunciations


@pytest.mark.parametrize("first", ["中 zhong1", "noise NOISE", "a ah\n"])
def test_an_odd_first_entry_is_no_title(write, first):
    lexicon = read_lexicon(write("lexicon", f"{first}\nbe b i\nsee s i\n"))
    assert first.split()[0] in lexicon.pronunciations
