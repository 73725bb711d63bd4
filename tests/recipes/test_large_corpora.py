"""What training does differently where there is much speech."""

from dataclasses import replace

import pytest

from sgmm.recipes.stages import baseline
from sgmm.recipes.stages.baseline import default_sizes


class Stop(BaseException):
    pass


def test_a_gmm_learns_from_a_sample_and_then_aligns_everything(workspace, tmp_path, monkeypatch):
    sizes, plain_tree, plain_selector = [], baseline.with_new_tree, baseline.selector

    def with_new_tree(run, source, *rest):
        sizes.append(source.data.num_frames)
        return plain_tree(run, source, *rest)

    def selector(run, source, settings):
        sizes.append(source.data.num_frames)
        assert len(source.states) == len(source.labels) == len(source.speech.features)
        return plain_selector(run, source, settings)

    monkeypatch.setattr(baseline, "with_new_tree", with_new_tree)
    monkeypatch.setattr(baseline, "selector", selector)
    monkeypatch.setattr(baseline, "SAMPLE_FRAMES", 0)
    monkeypatch.setattr(baseline, "GROWING_FRAMES", 20)
    results = workspace.train(tmp_path, "model=gmm", "decode_test=false", "tune=false")
    sample, whole = sizes[0], sizes[-1]
    assert sample == pytest.approx(20 * 300, rel=0.2) and whole > 1.5 * sample
    assert results["dev"]["wer"] < 40


def test_repeats_of_one_prompt_do_not_crowd_the_flat_start(workspace, tmp_path, monkeypatch):
    plain = baseline.monophone_alignment

    def with_repeats(run, static, *rest):
        shortest = static.features.lengths.index(min(static.features.lengths))
        repeats = static.subset([*range(len(static.features)), *[shortest] * 200])
        return plain(run, replace(repeats, utterances=()), *rest)

    def flat_start(vocabulary, features, transcripts):
        assert len({*transcripts}) == len(transcripts) >= 10
        raise Stop

    monkeypatch.setattr("sgmm.recipes.train.monophone_alignment", with_repeats)
    monkeypatch.setattr(baseline, "flat_start", flat_start)
    with pytest.raises(Stop):
        workspace.train(tmp_path, "baseline.monophone_utterances=10")


def test_sizes_follow_a_small_corpus_and_lag_behind_a_large_one():
    small, twice, large = (default_sizes(x, 41) for x in (9000, 18_000, 180_000))
    assert twice == pytest.approx([2 * each for each in small], abs=1)
    assert all(2 * own < each < 4 * own for own, each in zip(twice, large, strict=True))
