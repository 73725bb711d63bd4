"""The learned front end and commands in C, against Python."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tones
import torch
from c_programs import as_integers
from running import ROOT
from tones import GRAMMAR, NAMES, hiss, spoken

from sgmm import InputError, Recognizer
from sgmm.decoding.graphs import NgramGraph
from sgmm.runtime.exporting import export, model_file

A, B, C, D, E, F, G, H = NAMES[:8]
TALKS = [[A, E, F, C], [B, B, NAMES[-1], A, D], NAMES[-5:], [G, H, G, A, C, B, B], [A]]


@pytest.mark.parametrize("count", [399, 400, 560, 720, 880, 1040, 3000, 40_000])
@torch.no_grad()
def test_the_network_gives_pythons_frames(count, programs):
    recognizer, samples = (
        tones.learned_recognizer(),
        as_integers(spoken(tones.sentence(8))[4000:][:count]),
    )
    programs.load(recognizer)
    for is_live in (False, True):
        found = programs.rows("frames", samples, recognizer.model.dim, is_live)
        np.testing.assert_allclose(found, recognizer.frames(samples).numpy(), atol=5e-3)


@pytest.mark.parametrize("make", [tones.recognizer, tones.learned_recognizer])
@pytest.mark.parametrize("keywords", [None, [f"{G} {H} {G}"]])
def test_commands_are_pythons(make, keywords, programs, tmp_path):
    (tmp_path / "grammar").write_text(GRAMMAR, "utf-8")
    recognizer = make().customize(grammar=tmp_path / "grammar", keywords=keywords, sensitivity=0.9)
    footprint, count = programs.load(recognizer), 0
    assert f"size {footprint.stream_bytes}\n".encode() in programs.probe(
        "calls", np.zeros(0, "<i2")
    )
    long = np.concatenate([x for talk in 3 * TALKS for x in (spoken(talk), hiss(0.3, tones.ROOM))])
    for samples in (*map(spoken, TALKS), long):
        path = programs.wav(samples)
        lines = programs.transcribe(path, flags=["--commands"])[0]
        found, expected = [json.loads(x.split("\t")[1]) for x in lines], recognizer.commands(path)
        assert [(x["intent"], x["slots"]) for x in found] == [x[:2] for x in expected]
        numbers = [[x["start"], x["end"], x["confidence"]] for x in found]
        np.testing.assert_allclose(numbers, [x[2:5] for x in expected], atol=0.03)
        assert programs.words(path) == [recognizer.transcribe(path)]
        count += len(found)
    assert count >= 4


def test_a_list_of_phrases_of_the_first_version_still_works(programs):
    shutil.copyfile(ROOT / "tests/stored/format-3-phrases/model.sgmm", programs.model)
    for words, expected in (([A, B, C], f"{A} {B} {C}"), ([A, NAMES[-1]], "")):
        assert programs.words(programs.wav(spoken(words))) == [expected]


def test_a_stored_grammar_over_a_learned_front_end_gives_its_slots(programs):
    folder, path = ROOT / "tests/stored/format-3-learned", programs.wav(spoken([A, C]))
    shutil.copyfile(folder / "model.sgmm", programs.model)
    (line,) = programs.transcribe(path, flags=["--commands"])[0]
    (command,) = Recognizer.load(folder / "recognizer", "cpu").commands(path)
    assert (
        json.loads(line.split("\t")[1])["slots"] == command.slots == {"level": 2, "kind": "fixed"}
    )


def test_a_small_grammar_takes_little_and_a_budget_is_kept_or_refused(tmp_path):
    recognizer = tones.learned_recognizer()
    whole, small = (
        model_file(x)[1].stream_bytes for x in (recognizer, recognizer.customize(phrases=[A]))
    )
    assert small < whole / 8
    with pytest.warns(UserWarning, match="the search keeps"):
        fitted = export(recognizer, tmp_path / "fitted", ram=whole * 3 // 4).stream_bytes
    assert whole / 2 < fitted <= whole * 3 // 4
    assert f"SGMM_STREAM_BYTES {fitted} " in (tmp_path / "fitted/sizes.h").read_text()
    with pytest.raises(InputError, match="5,000 bytes of memory are too few: even with"):
        export(recognizer, tmp_path / "none", ram=5000)
    assert not (tmp_path / "none").exists()


@pytest.mark.filterwarnings("ignore:words of the lexicon")
@pytest.mark.parametrize("phrase", ["{}", f"{G} {{}} {H}"])
def test_an_unlisted_number_is_not_taken_for_one_that_sounds_like_it(phrase, programs, tmp_path):
    sounds = {"nineteen": "adbecf", "ninety": "adbec"}
    (tmp_path / "numbers").write_text("".join(f"{x} {' '.join(y)}\n" for x, y in sounds.items()))

    def heard(language, listed, said):
        plain = tones.recognizer()
        lexicon = replace(plain.decoder.hmm.vocabulary.lexicon, language=language)
        graph = NgramGraph.of(lexicon, tones.WORDS.phones, plain.decoder.graph.language_model())
        recognizer = replace(plain, decoder=plain.decoder.with_graph(graph)).customize(
            phrases=[*map(phrase.format, listed)], lexicon=tmp_path / "numbers", sensitivity=1
        )
        programs.load(recognizer)
        path = programs.wav(spoken(phrase.format(sounds[said]).split()))
        assert programs.words(path) == [recognizer.transcribe(path)]
        return recognizer.transcribe(path)

    assert heard("en", ["nineteen"], "nineteen") == phrase.format("nineteen")
    assert heard("en", ["nineteen", "ninety"], "ninety") == phrase.format("ninety")
    assert heard("en", ["nineteen"], "ninety") == ""
    assert heard("en", ["ninety"], "nineteen") == ""
    if phrase == "{}":  # Where no numbers are known, the shorter word does pass.
        assert heard(None, ["ninety"], "nineteen") == "ninety"
