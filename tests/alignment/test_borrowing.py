"""Aligning phones that a recognizer lacks, and the last pass over the boundaries."""

import csv
from itertools import product

import numpy as np
import pytest
import soundfile
import tones
import torch
from running import refusal
from tones import RATE, spoken

from sgmm import InputError, InputWarning, Recognizer
from sgmm.alignment.sharpening import OFFSET, OTHER, PAUSE, PHONE, sharpened
from sgmm.base.findings import Findings
from sgmm.cli import main
from sgmm.hmm.topology import PLACES, POSITIONS, Vocabulary
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.language.phone_map import SOUNDS, phone_map, read_phone_map
from sgmm.language.pronouncing import spelled_lexicon
from sgmm.recognition.borrowing import borrowed_parts
from sgmm.reporting.references import labelled_tiers

ENGLISH = ["SIL", "SPN", *(x for x in SOUNDS if x not in ("AX", "AXR", "IX", "UX"))]
# The tones' own phones are a to f, which are IPA too.
FOREIGN = {"a": "ɑ̃ː", "b": "ɓ", "c": "cʰ", "d": "d̪", "e": "é", "f": "ɸ"}
TEXTS = [tones.sentence(4, seed) for seed in range(4)]


def test_length_tone_ties_and_diacritics_are_understood():
    expected = {
        "aː": "AA",
        "ǒ˥˩": "OW",
        "e": "EY",
        "ɛ̃": "EH",
        "tʰ": "T",
        "k'ʷ": "K",
        "g": "G",
        "r": "R",
    }
    expected |= {"t͡ʃ": "CH", "ʤ": "JH", "t͡s": "T S", "k͡p": "K P", "aɪ": "AY", "ɳ": "N", "ɱ": "M"}
    expected |= {"ç": "SH", "ɚ": "ER", "ⁿd": "D", "a55": "AA", "ʎ": "L"}
    assert {x: " ".join(own) for x, own in phone_map(expected, ENGLISH).items()} == expected
    assert phone_map(["AH", "ZH", "S"], ["ə", "ʃ", "s", "i"]) == {
        "AH": ("ə",),
        "ZH": ("ʃ",),
        "S": ("s",),
    }
    with pytest.raises(InputError, match="lacks the phones @ 中,"):
        phone_map(["a", "@", "中"], ENGLISH)
    assert phone_map(["a", "@"], ENGLISH, {"@": ("AH",)}) == {"a": ("AA",), "@": ("AH",)}


def test_a_transcript_in_the_ipa_is_its_own_dictionary():
    words = spelled_lexicon(["/ˈt͡ʃaː.ma55/,", "[cough]", "k'a"], None, True).pronunciations
    assert {x: own[0].phones for x, own in words.items()} == {
        "ˈt͡ʃaː.ma55": ("t͡ʃ", "aː", "m", "a55"),
        "k'a": ("kʼ", "a"),
    }


@pytest.mark.parametrize("line", ["x", "x QQ", "x T S T S", "x T\nx S"])
def test_a_wrong_map_is_refused_at_its_line(line, tmp_path):
    (tmp_path / "map").write_text(f"# mine\ny,ah  # fine\n{line}\n")
    with pytest.raises(InputError, match=r"map:[34]: "):
        read_phone_map(tmp_path / "map", ENGLISH, None, Findings())


@torch.no_grad()
def test_a_borrowed_phone_scores_as_its_lenders_do_in_every_context(trained):
    own = Recognizer.load(trained, "cpu")
    names, tree = own.decoder.hmm.vocabulary.phones, own.decoder.hmm.tree
    lent = {"x": (names[5],), "y": (names[5],), "z": (names[9], names[3])}
    parts = borrowed_parts(own, Vocabulary(Lexicon({"w": [Pronunciation((*lent,))]})), lent)
    lenders = np.array([[0] * 3, [1] * 3, [5] * 3, [5] * 3, [9, 3, 3]])
    contexts = np.array([*product(range(5 * POSITIONS), range(5), range(5), range(PLACES))])
    roots, left, right, places = contexts.T
    roots = POSITIONS * lenders.ravel()[roots] + roots % POSITIONS
    theirs = tree.find(np.column_stack([roots, lenders[left, -1], lenders[right, 0], places]))
    ours, frames = parts.decoder.hmm.tree.find(contexts), torch.randn(4, own.model.dim)
    assert len({*theirs}) > 9
    assert (parts.decoder.hmm.tree.monophone_states[ours] == contexts[:, 0]).all()
    torch.testing.assert_close(parts.model(frames)[:, ours], own.model(frames)[:, theirs])
    torch.testing.assert_close(
        parts.monophones(frames)[:, contexts[:, 0]], own.monophones(frames)[:, roots]
    )


@pytest.fixture
def talks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tones.recognizer().save("tones")
    (tmp_path / "talks/ann").mkdir(parents=True)
    for number, words in enumerate(TEXTS):
        soundfile.write(f"talks/ann/{number}.wav", spoken(words), RATE)
        written = " ".join("".join(map(FOREIGN.get, word)) for word in words)
        (tmp_path / f"talks/ann/{number}.txt").write_text(written, "utf-8")
    return tmp_path


@pytest.mark.parametrize("source", [["--ipa"], ["--lexicon", "words.dict"]])
def test_the_grids_have_the_users_symbols_and_the_map_can_be_corrected(
    source, talks, capsys, monkeypatch
):
    if "--ipa" in source:
        monkeypatch.setattr("sgmm.recognition.aligning.BY_PHONE_SECONDS", 0)
    spelled = ([*map(FOREIGN.get, name)] for name in tones.NAMES)
    (talks / "words.dict").write_text(
        "".join(f"{''.join(x)}\t{' '.join(x)}\n" for x in spelled), "utf-8"
    )
    command, file = (
        ["align", "tones", "talks", "--output", "grids", *source],
        talks / "grids/phone_map.txt",
    )
    assert main(command) == 0
    phones = labelled_tiers(talks / "grids/ann/0.TextGrid")["phones"]
    assert [each.label for each in phones] == [FOREIGN[x] for x in "".join(TEXTS[0])]
    assert [each.start for each in phones[::3]] == pytest.approx(tones.starts(4), abs=0.015)
    assert "ɓ\tb\n" in file.read_text("utf-8")

    def goodness(*more):
        assert main([*command, "--format", "csv", "--exact", *more]) == 0
        rows = csv.DictReader((talks / "grids/phones.csv").read_text("utf-8").splitlines())
        return np.mean([float(row["goodness"]) for row in rows if row["phone"] == "ɓ"])

    right, wrong = goodness(), file.read_text("utf-8").replace("ɓ\tb", "ɓ\tf")
    file.write_text(wrong, "utf-8")
    assert goodness("--phone-map", str(file)) < right - 2
    assert goodness() == right and file.read_text("utf-8") == wrong
    assert "not used without --phone-map" in capsys.readouterr().err


def test_customize_borrows_too(tmp_path):
    (tmp_path / "words").write_text("nuevo ɓ ɸ ɑ̃ː\n", "utf-8")
    with pytest.warns(InputWarning, match="ɸ as f"):
        custom = tones.recognizer().customize(lexicon=tmp_path / "words", phrases=["nuevo"])
    assert custom.customize(sensitivity=1).transcribe(spoken(["bfa"])) == "nuevo"


def test_exact_aligns_a_text_that_is_otherwise_refused(talks, capsys):
    soundfile.write("other.wav", spoken(["aaa", "bbb", "aaa"]), RATE)
    command = ["align", "tones", "other.wav", "cfe cfe cfe"]
    assert "holds none of these words" in refusal(command, capsys)
    assert main([*command, "--exact"]) == 0
    assert capsys.readouterr().out.count("cfe") == 3


@pytest.mark.parametrize("seed", range(6))
def test_edges_go_to_where_the_spectrum_changes_from_either_side(seed):
    random, true = np.random.default_rng(seed), np.array([0, 40, 52, 70, 81, 130])
    spectra = np.vstack([np.full(40, 30), random.uniform(50, 90, (3, 40)), np.full(40, 30)])
    decibels = spectra.repeat(np.diff(true), 0) + 2 * random.standard_normal((130, 40))
    given = OFFSET + 0.01 * (true + [0, *random.choice([-3, 3], 4), 0])
    found = sharpened(given, np.array([PAUSE, PHONE, PHONE, PHONE, PAUSE]), decibels)
    assert found == pytest.approx(OFFSET + 0.01 * true, abs=0.012)
    assert (
        sharpened(given, np.array([OTHER, PHONE, OTHER, PHONE, OTHER]), decibels).tolist()
        == given.tolist()
    )


@pytest.mark.parametrize("seed", range(40))
def test_edges_stay_in_order_on_any_sound(seed):
    random = np.random.default_rng(seed)
    seconds = np.append(0, random.choice([0.004, 0.02, 0.03, 0.2], 30).cumsum())
    decibels = 30 * random.standard_normal((max(0, round(100 * seconds[-1]) - 2), 40))
    found = sharpened(seconds, random.choice([PAUSE, PHONE, PHONE, PHONE, OTHER], 30), decibels)
    assert (np.diff(found) > 0.001).all() and 0 <= found[0] < found[-1] <= seconds[-1]
