import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from ngram_views import log_probability
from plain_ngrams import arpa_text, random_ngrams
from running import TINY, refusal, results_in
from toy_recognizers import MEANS, recognizer

from sgmm import InputError, InputWarning, Recognizer
from sgmm.alignment.forced import align_evenly
from sgmm.cli import main
from sgmm.decoding.monophones import read_monophones, rounded_monophones, write_monophones
from sgmm.hmm.beam_search import SearchSettings
from sgmm.recognition.folder import bytes_by_file

FORMAT_1 = Path(__file__).parents[1] / "stored/format-1"


@pytest.fixture(scope="module")
def toy():
    made = recognizer()
    return replace(made, decoder=replace(made.decoder, settings=SearchSettings(lm_weight=4.0)))


@pytest.fixture
def write(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return written


def heard(toy, custom, phones):
    """What a customized recognizer makes of these phones, each of which is a word of the toy."""
    states = align_evenly(toy.decoder.hmm.vocabulary, 15 * (len(phones) + 2), [*phones])
    frames = MEANS[states] + 0.3 * np.random.default_rng(0).normal(size=MEANS[states].shape)
    return " ".join(custom.decoder.decode(custom.model, torch.tensor(frames).float()).words)


def test_a_new_word_is_recognised_and_survives_saving(toy, write, tmp_path):
    toy.customize(lexicon=write("new", "CAB c a b\n")).save(tmp_path / "saved")
    loaded = Recognizer.load(tmp_path / "saved", "cpu")
    assert heard(toy, loaded, "cabb") == "cab b"
    assert heard(toy, toy, "cabb") == "c a b b"
    model, before = (each.decoder.graph.language_model() for each in (loaded, toy))
    assert log_probability(model, "a", []) == log_probability(before, "a", [])


def test_another_pronunciation_is_added_to_the_old_ones(toy, write):
    custom = toy.customize(lexicon=write("new", "A b c b c\n"))
    assert [heard(toy, custom, each) for each in ("bcbc", "a")] == ["a", "a"]


def test_phones_that_are_all_in_the_other_case_are_read_with_a_note(toy, write):
    with pytest.warns(InputWarning, match="letter case"):
        assert heard(toy, toy.customize(lexicon=write("new", "cab C A B\n")), "cab") == "cab"


def test_text_decides_between_words_that_sound_alike(toy, write):
    both = toy.customize(lexicon=write("new", "to a b\ntwo a b\n"))
    custom = both.customize(text=write("text", "C, to!\n[cough] B two.\n" * 5))
    assert [heard(toy, custom, each) for each in ("cab", "bab")] == ["c to", "b two"]


def test_only_listed_phrases_are_given(toy, tmp_path):
    toy.customize(phrases=["a b", "A b c", "c c a b"]).save(tmp_path / "saved")
    custom = Recognizer.load(tmp_path / "saved", "cpu")
    listed = {"ab": "a b", "abc": "a b c", "ccab": "c c a b"}
    for phones in (*listed, "ba", "cca", "bbbbbb", ""):
        assert heard(toy, custom, phones) == listed.get(phones, "")
    assert {*custom.decoder.hmm.vocabulary.lexicon.pronunciations} == {*"abc"}
    assert heard(toy, custom.customize(text=["b a"]), "ba") == "b a"


def test_listed_phrases_may_follow_each_other(toy):
    custom = toy.customize(phrases=["a b", "c a", "b c a"])
    for phones in ("abab", "abca", "bcaab", "cabcaab"):
        assert heard(toy, custom, phones) == " ".join(phones)
    assert heard(toy, custom, "aba") == "a b" and heard(toy, custom, "cb") == ""


def test_comments_in_a_list_are_no_phrases(toy, write):
    lines = "# b b\na b  # c\n; b a\n  // c c\nc [noise]\n"
    graphs = (
        toy.customize(phrases=each).decoder.graph
        for each in (write("l", lines), ["a b", "c [noise]"])
    )
    assert len({graph.identity for graph in graphs}) == 1


def test_words_that_cannot_be_recognised_are_noted(toy, write):
    lm = write("lm", arpa_text(random_ngrams([*"abc", "other"], 2, 0)))
    with pytest.warns(InputWarning) as notes:
        toy.customize(lm=lm, lexicon=write("new", "cab c a b\n"))
    assert "left out, not being in the lexicon (1)" in str(notes[0].message)
    assert "not being in the language model (1): cab" in str(notes[1].message)


def test_the_whole_folder_fits_max_bytes(toy, write, tmp_path):
    words = [f"w{n}" for n in range(60)]
    lexicon = write("new", "".join(f"{word} a b\n" for word in words))
    random = np.random.default_rng(0)
    large = toy.customize(lexicon=lexicon, text=[*map(" ".join, random.choice(words, (600, 9)))])
    limit = sum(large.file_bytes().values()) - 9000
    large.customize(max_bytes=limit).save(tmp_path / "small")
    assert limit - 500 < sum(bytes_by_file(tmp_path / "small").values()) <= limit
    with pytest.raises(InputError, match=r"too few: at its smallest this takes \d+ bytes"):
        large.customize(max_bytes=2000)


def test_monophones_are_packed_once_and_never_changed_by_saving(toy, tmp_path):
    rounded, sizes = rounded_monophones(toy.monophones), []
    assert (rounded.means - toy.monophones.means).abs().max() < 0.04
    for model in (toy.monophones, rounded):
        write_monophones(tmp_path / "file", model)
        torch.testing.assert_close(
            read_monophones(tmp_path / "file").state_dict(), model.state_dict(), atol=0, rtol=0
        )
        sizes.append((tmp_path / "file").stat().st_size)
    assert sizes[1] < sizes[0]


def test_format_1_is_upgraded_by_a_language_model_and_saved_whole_without(write, tmp_path, capsys):
    old = shutil.copytree(FORMAT_1 / "recognizer", tmp_path / "old")
    before, keys = bytes_by_file(old), ["customize", f"recognizer={old}"]
    assert "need a language model" in refusal([*keys, f"lexicon={write('l', 'x a')}"], capsys)
    assert main([*keys, f"text={write('t', 'one two')}", f"hydra.run.dir={tmp_path}/run"]) == 0
    assert (
        f"{sum(bytes_by_file(tmp_path / 'run/recognizer').values()):,}" in capsys.readouterr().out
    )
    assert bytes_by_file(old) == before
    upgraded = Recognizer.load(tmp_path / "run").with_speaker(FORMAT_1 / "speaker.transform")
    assert sorted(upgraded.decoder.graph.words) == ["one", "two"]
    assert "three" in upgraded.decoder.hmm.vocabulary.lexicon.pronunciations
    Recognizer.load(old).save(tmp_path / "copy")
    assert Recognizer.load(tmp_path / "copy").decoder.graph.summary.endswith("arcs")


@pytest.mark.parametrize(
    ("keys", "content", "cause"),
    [
        ("lexicon={}", "four a b\nzebra a @ b\n", "lacks the phones @"),
        ("phrases={}", "one\n\ntwo 中\n", "file:3: '中' is not in the lexicon"),
        ("phrases={}", "one\ntwo {name}\n", "file:2: {name} is not a word"),
        ("phrases={}", "one (two|three)\n", "file:1: (two|three) is not a word"),
        ("phrases={}", "[please] one\n", "file:1: [please] is not a word"),
        ("text={}", "...\n", "file: there are no words"),
        ("lm={}", "one two\n", "not an ARPA"),
        ("lm={0} text={0}", "one\n", "only one of"),
        ("text={} text=other", "one\n", "text needs one value"),
        ("text={} max_bytes=1MB", "one\n", "max_bytes must be a number"),
        ("words={}", "one\n", "there is no key words"),
        ("", "", "needs recognizer=DIR, and"),
    ],
)
def test_refusals(keys, content, cause, write, tmp_path, capsys):
    keys = keys.format(write("file", content)).split()
    source, output = f"recognizer={FORMAT_1.parent}/format-2", tmp_path / "out"
    assert cause in refusal(["customize", source, *keys, f"output={output}"], capsys)
    assert not output.exists()


def test_evaluate_uses_the_model_and_lexicon_that_it_is_given(workspace, trained, write, tmp_path):
    own = Recognizer.load(trained, "cpu").decoder
    word = own.graph.words[0]
    phones = " ".join(own.hmm.vocabulary.lexicon.pronunciations[word][0].phones)
    files = {
        "lm": write("lm", arpa_text(random_ngrams([word], 1, 0))),
        "lexicon": write("lexicon", f"{word} {phones}\n"),
    }
    for key, path in files.items():
        keys = f"recognizer={trained}", *TINY, f"data.{key}={path}"
        results = workspace.run("evaluate", tmp_path / f"{key}-run", *keys)
        lines = (tmp_path / f"{key}-run/test.hyp.trn").read_text().splitlines()
        assert {each for line in lines for each in line.split()[:-1]} <= {word}
        assert results["errors"] > results["baseline"]["errors"] == results_in(trained)["errors"]
