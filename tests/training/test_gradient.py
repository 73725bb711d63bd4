from itertools import islice

import numpy as np
import pytest
import torch
from builders import as_aligned, noise
from full_models import random_sgmm

from sgmm.features.aligned import Batch
from sgmm.features.maps import affine, splice
from sgmm.hmm.tree import Tree
from sgmm.models.compact import CompactSGMM, SemiContinuous
from sgmm.models.gmm import GMM
from sgmm.models.nesting import rank_of_step
from sgmm.models.transformed import Transformed
from sgmm.ops.choices import Pairs, sample_pairs
from sgmm.ops.ragged import offsets_of
from sgmm.training.gradient import shuffling
from sgmm.training.gradient.augmentation import Jitter
from sgmm.training.gradient.criteria import Criteria
from sgmm.training.gradient.shuffling import Examples, Layout, shuffled_chunks
from sgmm.training.gradient.trainer import GradientSettings, Learner, Progress, Trainer

STATES, DIM = 12, 5


def normal(*shape, seed=0):
    return noise(*shape, seed=seed + sum(shape))


def model_of(kind):
    offsets = offsets_of(torch.arange(STATES) % 7 + 1)
    count = int(offsets[-1])
    if kind == "gmm":
        return GMM(normal(count), normal(count, DIM), 0.2 * normal(count, DIM, seed=1), offsets)
    if kind == "full":
        return random_sgmm(STATES, dim=DIM, top=4, speaker_dim=2)
    if kind == "transformed":
        return Transformed(model_of("gmm"), torch.eye(DIM, DIM + 1))
    rank = 3 if kind == "compact" else 0
    shared = normal(8), normal(8, DIM), 0.2 * normal(8, DIM, seed=1), 0.5 * normal(8, DIM, rank)
    own = normal(STATES, rank), normal(count), torch.arange(count) % 8, offsets
    return (CompactSGMM if rank else SemiContinuous)(*shared, *own)


def examples(seed=0, frames=1200):
    states = torch.arange(frames) // 3 % STATES
    values = 1.5 * normal(STATES, DIM, seed=9)[states] + normal(frames, DIM, seed=seed)
    return Examples(as_aligned([Batch(values, states)]))


def trainer_of(model, train, dev=None, transform=None, rounding=None, **changes):
    small = {"epochs": 3, "learning_rate": 0.1, "batch_frames": 200, "chunk_frames": 10}
    settings = GradientSettings(**{**small, "checks": 3, "stride": 1, **changes})
    criteria = Criteria.of(settings, train, Tree.monophones(STATES // 3))
    return Trainer(Learner(model, criteria, transform, rounding), train, dev, settings, 0)


KINDS = ["gmm", "compact", "semicontinuous", "full", "transformed"]


@pytest.mark.parametrize(
    ("kind", "dtype"), [*((kind, torch.float32) for kind in KINDS[:-1]), ("compact", torch.float64)]
)
def test_the_sparse_backward_pass_matches_autograd(kind, dtype, kernels):
    model, frames = model_of(kind).to(dtype), normal(150, DIM).to(dtype).requires_grad_()
    slopes = (normal(150, STATES) * (normal(150, STATES, seed=1) > 0.5)).to(dtype)
    slopes[:, 3] = 0
    leaves = [frames, *(each for each in model.parameters() if each.requires_grad and each.numel())]
    scores = model(frames)
    expected = torch.autograd.grad(scores, leaves, slopes, allow_unused=True)
    passes = model.passes()
    with torch.no_grad():
        torch.testing.assert_close(passes.score(frames), scores, atol=1e-3, rtol=1e-4)
    passes.backward(frames, Pairs(*slopes.nonzero().T, slopes[slopes != 0]))
    for leaf, wanted in zip(leaves, expected, strict=True):
        torch.testing.assert_close(leaf.grad, wanted, atol=2e-3, rtol=1e-3)


def test_the_factored_passes_match_autograd_over_many_states_and_frames(kernels):
    states, count, rank = 300, 1500, 18
    shared = normal(8), normal(8, DIM), 0.2 * normal(8, DIM, seed=1), 0.2 * normal(8, DIM, rank)
    own = normal(states, rank), normal(count), torch.arange(count) % 7, torch.arange(0, 1501, 5)
    model, frames = CompactSGMM(*shared, *own), normal(450, DIM).requires_grad_()
    slopes = normal(450, states) * (normal(450, states, seed=1) > 2)
    leaves, scores = [frames, *model.parameters()], model(frames)
    expected, passes = torch.autograd.grad(scores, leaves, slopes), model.passes()
    torch.testing.assert_close(passes.score(frames), scores.detach(), atol=1e-3, rtol=1e-4)
    passes.backward(frames, Pairs(*slopes.nonzero().T, slopes[slopes != 0]))
    torch.testing.assert_close([leaf.grad for leaf in leaves], expected, atol=2e-3, rtol=1e-3)


def test_a_model_with_no_sparse_pass_gets_the_exact_gradient(monkeypatch):
    monkeypatch.setattr("sgmm.training.gradient.trainer.SHARD_FRAMES", 1)
    train, start = examples(), torch.eye(DIM, DIM + 1)
    learner = trainer_of(model_of("transformed"), train, transform=start, mmi=0).learner
    chunks, leaves = next(shuffled_chunks(train, Layout(100, 1), 0)), list(learner.parameters())
    scores = learner.model(affine(chunks.frames[:, 0], learner.transform))
    logits = 0.4 * scores + learner.criteria.log_priors
    loss = torch.nn.functional.cross_entropy(logits, chunks.states[:, 0], reduction="sum")
    expected = torch.autograd.grad(0.25 * loss, leaves)
    assert float(learner.losses(chunks)) == pytest.approx(float(loss.detach()), rel=1e-4)
    torch.testing.assert_close([leaf.grad for leaf in leaves], expected, atol=1e-4, rtol=1e-3)


def test_sampled_gradients_are_sparse_and_unbiased_in_either_form():
    row = 0.01 * normal(40)
    row[[5, 20, 30]] = torch.tensor([0.9, -0.4, 0.0])
    gradient, phases = row.repeat(2000, 1), (torch.arange(2000) + 0.5) / 2000
    for dtype, most in ((torch.float32, 7 * 2000 - 1), (torch.float64, 9 * 2000)):
        pairs = sample_pairs(gradient.to(dtype), 0.1, phases.to(dtype), 9)
        assert pairs.weights.count_nonzero() < 7 * 2000 and len(pairs.rows) <= most
        mean = torch.zeros(40).index_add(0, pairs.states, pairs.weights.float()) / 2000
        torch.testing.assert_close(mean, row, atol=1e-4, rtol=0)


def test_an_epoch_shows_every_frame_once_and_can_be_entered_anywhere(monkeypatch):
    monkeypatch.setattr(shuffling, "BUFFER_FRAMES", 200)
    monkeypatch.setattr("sgmm.features.feature_set.SHARD_FRAMES", 100)
    numbers, layout = torch.arange(400), Layout(4, 10)
    train = Examples(as_aligned([Batch(numbers[:, None].float(), numbers)], pieces=8))
    batches = list(islice(shuffled_chunks(train, layout, seed=1), 20))
    first, second = (torch.cat([each.states for each in batches[at : at + 10]]) for at in (0, 10))
    assert first.flatten().sort().values.equal(numbers) and not first.equal(second)
    assert (first.diff() == 1).all()
    assert all(each.frames[..., 0].equal(each.states.float()) for each in batches)
    for ours, expected in zip(
        next(shuffled_chunks(train, layout, 1, 17)), batches[17], strict=True
    ):
        assert ours is expected or ours.equal(expected)


def test_a_window_is_the_splice_of_each_utterance():
    data = as_aligned([Batch(normal(90, 2), torch.arange(90))], pieces=7)
    chunks = next(shuffled_chunks(Examples(data, window=[-4, -2, 0, 2, 4]), Layout(9, 10), 0))
    spliced = splice(data.whole().frames, 2, 2, data.lengths)
    assert chunks.frames.equal(spliced[chunks.states])


def test_ignored_states_are_in_no_batch_and_not_in_the_denominator():
    train = examples()._replace(ignored=[3, 4, 5])
    stream = shuffled_chunks(train, Layout(9, 10), seed=1)
    seen = torch.cat([next(stream).states for _ in range(10)]).flatten().bincount()
    assert seen[3:6].sum() == 0 and seen.sum() == 900 and seen[6:].min() >= 99
    states = trainer_of(model_of("gmm"), train).learner.criteria.denominator.states
    assert states.tolist() == [0, 1, 2, *range(6, STATES)]


def test_a_dev_set_of_ignored_states_alone_counts_as_none():
    trainer = trainer_of(model_of("gmm"), examples(), examples()._replace(ignored=range(STATES)))
    assert "dev_loss" not in list(trainer.run())[-1].curves


def test_jitter_is_fresh_for_each_batch_and_the_same_on_resuming():
    plain, noisy = (
        list(islice(shuffled_chunks(examples()._replace(vary=vary), Layout(20, 10), 1), 3))
        for vary in (None, Jitter(0.5))
    )
    changes = [after.frames - before.frames for before, after in zip(plain, noisy, strict=True)]
    assert float(torch.cat(changes).std()) == pytest.approx(0.5, rel=0.05)
    assert not torch.allclose(changes[0], changes[1], atol=0.1)
    resumed = shuffled_chunks(examples()._replace(vary=Jitter(0.5)), Layout(20, 10), 1, skip=2)
    assert next(resumed).frames.equal(noisy[2].frames)


def test_a_stride_covers_the_speech_in_fewer_batches():
    numbers = torch.arange(240)
    data = as_aligned([Batch(numbers[:, None].float(), numbers)], pieces=1)
    stream = shuffled_chunks(Examples(data), Layout(4, 10, stride=3), seed=1)
    for _ in range(3):
        states = torch.cat([next(stream).states for _ in range(2)])
        assert (states.diff() == 3).all()
        assert (states // 3).flatten().sort().values.equal(numbers[:80])
        assert len((states % 3).unique()) > 1


@pytest.mark.parametrize("kind", KINDS)
def test_training_lowers_the_losses_of_unseen_frames_and_spares_the_original(kind):
    model = model_of(kind)
    trainer = trainer_of(model, examples(), examples(1), torch.eye(DIM, DIM + 1))
    curves = list(trainer.run())[-1].curves
    for name in ("dev_mmi", "dev_cross_entropy"):
        assert curves[name][-1] < 0.8 * curves[name][0]
    assert not trainer.learner.transform.equal(torch.eye(DIM, DIM + 1))
    torch.testing.assert_close(model.state_dict(), model_of(kind).state_dict(), atol=0, rtol=0)


def test_the_scale_of_the_features_does_not_change_the_training():
    model, sizes = model_of("compact"), torch.tensor([30.0, 0.1, 1, 5, 0.5])
    with torch.no_grad():
        stretched = model.replace(
            means=model.means * sizes,
            log_variances=model.log_variances + 2 * sizes.log(),
            subspace=model.subspace * sizes[:, None],
        )
    data = examples().data
    wide = Examples(type(data)(data.features.mapped(lambda x, _: x * sizes), data.states))
    plain, scaled = (
        list(trainer_of(*pair, transform=torch.eye(DIM, DIM + 1)).run())[-1].curves["train_loss"]
        for pair in ((model, examples()), (stretched, wide))
    )
    assert scaled == pytest.approx(plain, rel=0.01)


def test_training_sees_the_rounded_parameters_and_moves_the_float_ones():
    def rounding(model):
        return {"means": model.means + (model.means.round() - model.means).detach()}

    def dev_curve(model, **options):
        trainer = trainer_of(model, examples(), examples(1), **options)
        return list(trainer.run())[-1].curves["dev_loss"], trainer.learner.model

    curve, tuned = dev_curve(model_of("gmm"), rounding=rounding)
    assert curve[-1] < curve[0] and not tuned.means.equal(tuned.means.round())
    rounded = tuned.replace(means=tuned.means.detach().round())
    kept = curve[-1 - Progress(None, None, None, {"dev_loss": curve}).stale_checks]
    assert dev_curve(rounded, epochs=0.1)[0][0] == pytest.approx(kept, rel=1e-5)


def test_it_stops_when_dev_gets_worse_and_keeps_the_best():
    first = trainer_of(model_of("gmm"), examples())
    list(first.run())
    good, data = first.learner.model, examples().data
    mislabelled = Examples(type(data)(data.features, [(part + 6) % 12 for part in data.states]))
    trainer = trainer_of(good, mislabelled, examples(1), checks=9, patience=2)
    checks = list(trainer.run())
    assert len(checks) == 2 and np.argmin(checks[-1].curves["dev_loss"]) == 0
    torch.testing.assert_close(trainer.learner.model.state_dict(), good.state_dict())


@pytest.mark.parametrize(
    ("losses", "stale"),
    [([9, 5, 5.9, 5.5], 0), ([9, 5, 5.5, 6.1, 7], 2), ([9, 5, 7, 5.9], 0), ([9, 9.1, 9.2], 2)],
)
def test_a_check_is_good_until_it_has_lost_a_quarter_of_the_best_gain(losses, stale):
    assert Progress(None, None, None, {"dev_loss": losses}).stale_checks == stale


def test_weight_decay_holds_the_model_near_its_start():
    free, held = (
        list(trainer_of(model_of("gmm"), examples(), weight_decay=decay).run())[-1].best.norm()
        for decay in (0, 10)
    )
    assert held < 0.5 * free


def test_a_chunk_with_a_reach_has_every_frame_around_its_scored_ones():
    numbers = torch.arange(400)
    train = Examples(as_aligned([Batch(numbers[:, None].float(), numbers)], pieces=1))
    chunks = next(shuffled_chunks(train, Layout(9, 4, stride=3, reach=2), seed=1))
    assert chunks.frames.shape == (9, 14, 1) and (chunks.frames.diff(dim=1) % 400 == 1).all()
    assert chunks.frames[:, 2:-2:3, 0].equal(chunks.states.float())


def test_a_nested_model_learns_at_the_rank_that_is_drawn():
    train, model = examples(), model_of("compact").replace(nested=True)
    learner, chunks = (
        trainer_of(model, train).learner,
        next(shuffled_chunks(train, Layout(20, 10), 0)),
    )
    alone = trainer_of(model.truncated(1).replace(nested=False), train).learner
    assert rank_of_step(0, 3) == 1
    torch.testing.assert_close(learner.losses(chunks, 0), alone.losses(chunks))
    expected = torch.nn.functional.pad(alone.model.factors.grad, (0, 2))
    torch.testing.assert_close(learner.model.factors.grad, expected)
