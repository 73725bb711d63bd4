import numpy as np
import pytest
import torch
from builders import aligned_score, as_aligned, drawn, noise
from full_models import random_sgmm, sample
from torch.nn.functional import pad
from torch.testing import assert_close

from sgmm.adaptation.chunks import CHUNK_FRAMES
from sgmm.adaptation.map import map_update, shared_shift
from sgmm.adaptation.sat import speaker_transforms
from sgmm.adaptation.solvers import SOLVERS, Auxiliary, Members, Prior, Space, map_vectors
from sgmm.adaptation.speaker import AdaptationSettings, SpeakerTransform, estimate, estimate_all
from sgmm.adaptation.sva import cosine_clusters
from sgmm.base.errors import InputError
from sgmm.features.aligned import Aligned, Batch
from sgmm.features.maps import affine
from sgmm.models.compact import CompactSGMM
from sgmm.models.full import FullSGMM
from sgmm.models.gmm import GMM
from sgmm.models.serialization import read_model, write_model
from sgmm.models.transformed import Transformed


@torch.no_grad()
def build(kind, dim=5, rank=4, states=40):
    if kind == "full":
        return random_sgmm(states, dim=dim, rank=rank, speaker_dim=2)
    compact = CompactSGMM(
        torch.zeros(6),
        2 * noise(6, dim, seed=1),
        0.3 * noise(6, dim, seed=2) - 0.5,
        0.6 * noise(6, dim, rank, seed=3),
        noise(states, rank, seed=4),
        0.3 * noise(3 * states, seed=5),
        torch.arange(3 * states) % 5,
        3 * torch.arange(states + 1),
    )
    return compact if kind == "compact" else GMM.from_mixtures(compact.mixtures())


def draw(model, count, seed=0):
    return (sample if isinstance(model, FullSGMM) else drawn)(model, count, seed)


def near_identity(size, distance=0.1):
    return torch.eye(size, size + 1) + distance * noise(size, size + 1, seed=9)


def distorted(batch, transform):
    """The frames that `transform` takes back to those of `batch`."""
    frames = (batch.frames - transform[:, -1]) @ torch.linalg.inv(transform[:, :-1]).T
    return Batch(frames, batch.states)


def adapt(model, batch, *methods, silence=None, **settings):
    with torch.device("meta"):
        return estimate(model, batch, AdaptationSettings(list(methods), **settings), 0, silence)


@pytest.mark.parametrize("kind", ["full", "compact"])
@torch.no_grad()
def test_equation_9_is_the_gradient_of_the_exact_likelihood(kind):
    model, maps = build(kind), near_identity(4).double()[None]
    batch = draw(model, 400)
    space = Space(model, batch)
    extended = pad(space.vectors.double(), (0, 1), value=1.0)
    vectors, alone = extended @ maps[0].T, torch.zeros(len(extended), dtype=torch.long)
    members, objective = Members.of(space.vectors, alone, 1, space.objective(vectors))
    nothing = Prior(maps.new_zeros(1, 4, 4), maps.new_zeros(1, 5, 5), maps)
    auxiliary = Auxiliary.at(maps, members, objective, nothing)
    with torch.enable_grad():
        moved = model.with_vectors(vectors.float().requires_grad_())
        exact = moved(batch.frames).gather(1, batch.states[:, None]).sum()
        slopes = torch.autograd.grad(exact, moved.state_vectors)[0]
        rows = members.extended.flatten(0, 1) @ maps.requires_grad_()[0].T
        quadratic = torch.einsum("nr,nrq,nq->", rows, auxiliary.quadratic, rows)
        of_equation_4 = torch.autograd.grad((auxiliary.linear * rows).sum() - quadratic / 2, maps)
    gradient = auxiliary.gradient(maps)
    assert_close(gradient, of_equation_4[0])
    # Pruned posteriors are all that parts the two.
    assert (gradient - slopes.T.double() @ extended).norm() < 0.02 * gradient.norm()
    value, by_autograd = space.likelihood(vectors)
    assert_close((value.float(), by_autograd), (exact, slopes), rtol=1e-3, atol=1e-3)
    assert auxiliary.gradient(auxiliary.with_best_bias(maps))[..., -1].abs().max() < 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["full", "compact"])
def test_sva_recovers_planted_maps(kind, solver):
    model = build(kind, states=80)
    vectors = model.state_vectors.detach()
    clusters = cosine_clusters(vectors, 2, torch.Generator().manual_seed(0))
    maps = torch.stack([near_identity(4, 0.15), near_identity(4, -0.1)])
    planted = map_vectors(vectors, maps, clusters)
    batch = draw(model.with_vectors(planted), 15000)
    free = {"sva_prior": 0, "cluster_prior": 0}
    transform = adapt(model, batch, "sva", clusters=2, solver=solver, passes=5, **free)
    found = transform.apply(model).state_vectors
    assert (found - planted).norm() < 0.12 * (vectors - planted).norm()


@pytest.mark.parametrize("solver", ["preconditioned", "autograd"])
def test_clusters_with_few_frames_follow_the_speakers_one_map(solver):
    model = build("compact", states=80)
    vectors = model.state_vectors.detach()
    planted = map_vectors(vectors, near_identity(4, 0.2)[None], torch.zeros(80, dtype=torch.long))
    batch = draw(model.with_vectors(planted), 1500)

    def moved(**settings):
        found = adapt(model, batch, "sva", solver=solver, sva_prior=100, **settings)
        return found.apply(model).state_vectors

    assert_close(moved(clusters=16, cluster_prior=1e9), moved(clusters=1), atol=1e-3, rtol=0)
    tied, apart = (moved(clusters=16, cluster_prior=frames) for frames in (3000, 0))
    assert (tied - planted).norm() < 0.7 * (apart - planted).norm()


@pytest.mark.parametrize(("kind", "method"), [("gmm", "map"), ("gmm", "cmllr"), ("full", "sva")])
def test_frames_with_no_state_count_as_time_and_as_nothing_else(kind, method):
    model = build(kind)
    frames, states = draw(model, 600)
    is_sure = torch.arange(600) % 3 > 0
    marked = Batch(frames + 9 * ~is_sure[:, None], torch.where(is_sure, states, -1))
    sure = Batch(frames[:300][is_sure[:300]], states[:300][is_sure[:300]])
    found = adapt(model, marked, method, max_seconds=3), adapt(model, sure, method)
    assert_close(*(each.changes[0].tensors for each in found))


def test_structural_map_follows_its_recursion():
    gmm = build("gmm", states=6)
    stats = gmm.mixtures().statistics(*distorted(draw(gmm, 80), near_identity(5, 0.3)))
    levels = [(torch.arange(18) // 9, 2), (torch.arange(18) // 3, 6)]
    deviations, expected = (0.5 * gmm.log_variances.detach()).exp(), gmm.means.detach().double()
    errors = (stats.first - stats.counts[:, None] * expected) / deviations
    for gaussian in range(18):
        shift = 0
        for nodes, _ in levels:
            own = nodes == nodes[gaussian]
            shift = (7 * shift + errors[own].sum(0)) / (7 + stats.counts[own].sum())
        expected[gaussian] += deviations[gaussian] * shift
    assert_close(shared_shift(gmm, stats, levels, 7.0).means, expected.float())


def test_clusters_follow_direction_and_not_length():
    vectors = torch.eye(2).repeat(20, 1) * torch.logspace(-2, 2, 40)[:, None]
    labels = cosine_clusters(
        vectors * (1 + 0.1 * noise(40, 2)), 2, torch.Generator().manual_seed(1)
    )
    assert len(labels[::2].unique()) == len(labels[1::2].unique()) == 1 and labels[0] != labels[1]
    assert cosine_clusters(vectors[:2], 9, torch.Generator()).max() == 1


@pytest.mark.parametrize("kind", ["full", "compact", "gmm"])
def test_cmllr_recovers_a_planted_map(kind):
    model, planted = build(kind), near_identity(5)
    if kind == "full":
        model = model.replace(speaker_vector=torch.ones(2))
    batch = distorted(draw(model, CHUNK_FRAMES + 500), planted)
    found = adapt(model, batch, "cmllr", passes=5, cmllr_prior=0).apply(model).transform
    assert_close(found, planted, atol=0.025, rtol=0)


@pytest.mark.parametrize("method", ["cmllr", "sva"])
def test_no_pass_lowers_the_likelihood(method):
    model = build("full")
    batch = distorted(draw(model, 3000), near_identity(5, 0.2))
    free = {"cmllr_prior": 0, "sva_prior": 0}
    models = [adapt(model, batch, method, passes=n, **free).apply(model) for n in (1, 2, 3)]
    assert (np.diff([aligned_score(each, batch) for each in (model, *models)]) > 0).all()


@pytest.mark.parametrize(("kind", "method"), [("gmm", "cmllr"), ("full", "cmllr"), ("full", "sva")])
def test_ten_seconds_do_no_harm(kind, method):
    model, planted = build(kind, dim=30, rank=20, states=100), near_identity(30, 0.008)
    little, held_out = (distorted(draw(model, 1000, seed), planted) for seed in (0, 1))
    shrunk, free = (
        aligned_score(adapt(model, little, method, **settings).apply(model), held_out)
        for settings in ({}, {"cmllr_prior": 0, "sva_prior": 0})
    )
    assert shrunk > max(aligned_score(model, held_out), free)


def test_a_speaker_vector_is_recovered():
    model, planted = build("full"), torch.tensor([0.8, -0.5])
    batch = draw(model.replace(speaker_vector=planted), 4000)
    found = adapt(model, batch, "speaker_vector").apply(model).speaker_vector
    assert_close(found, planted, atol=0.05, rtol=0)


@pytest.mark.parametrize("kind", ["full", "compact"])
@torch.no_grad()
def test_offsets_move_every_states_means_and_weights(kind):
    model = build(kind)
    means, weights = noise(model.num_shared, 5, seed=6), noise(model.num_shared, seed=7)
    frames = draw(model, 300).frames
    moved = model.with_offsets(means, weights)
    expected = (model.weight_logits() + weights).softmax(1)
    assert_close(moved.weight_logits().softmax(1), expected, atol=1e-5, rtol=0)
    if kind == "full":
        model = model.replace(top=model.num_shared)
    shifted = model.with_offsets(means[:1].expand_as(means), 0 * weights)
    assert_close(shifted(frames + means[0]), model(frames), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("kind", ["full", "compact"])
def test_offsets_are_where_the_posterior_density_is_flat(kind):
    """By autograd, with a prior that is normal for the means and gamma for the weights."""
    model = build(kind).requires_grad_(False)
    count, prior = model.num_shared, 30.0
    batch = draw(model.with_offsets(0.4 * noise(count, 5, seed=6), noise(count, seed=7)), 3000)
    found = adapt(model, batch, "offsets", passes=40, map_prior=prior).changes[0].tensors
    is_full = kind == "full"
    precisions = (
        model.precisions() if is_full else (-model.log_variances).exp().diag_embed()
    ).float()

    def slopes(means, weights):
        moved = model.with_offsets(means, weights).requires_grad_()
        moved(batch.frames).gather(1, batch.states[:, None]).sum().backward()
        if is_full:
            of_means, of_weights = moved.subspace.grad[..., -1], moved.weight_subspace.grad[:, -1]
        else:
            of_means = moved.means.grad
            of_weights = torch.zeros(count).index_add(0, model.gaussians, moved.log_weights.grad)
        pulls = (precisions @ means[..., None])[..., 0], weights.exp() - 1
        return of_means - prior * pulls[0], of_weights - prior * pulls[1]

    ends = slopes(found["means"], found["log_weights"])
    for end, start in zip(ends, slopes(torch.zeros(count, 5), torch.zeros(count)), strict=True):
        assert end.norm() < 0.02 * start.norm()


def test_sva_after_offsets_is_refused():
    with pytest.raises(InputError, match="sva before offsets"):
        AdaptationSettings(["offsets", "sva"])


def test_map_interpolates_between_the_prior_and_the_data():
    model = GMM(torch.zeros(2), torch.ones(2, 1), torch.zeros(2, 1), torch.arange(3))
    batch = Batch(torch.full((30, 1), 5.0), torch.zeros(30, dtype=torch.long))
    expected = torch.tensor([[4.0], [1.0]])
    assert_close(map_update(model, model.mixtures().statistics(*batch), 10).means, expected)
    assert_close(adapt(model, batch, "map", map_prior=10).apply(model).means, expected)


def test_silence_and_late_speech_are_left_out():
    model = build("gmm")
    batch = draw(model, 1500)
    spoiled = batch.frames + 9 * ((batch.states == 3) | (torch.arange(1500) >= 1000))[:, None]
    clean, dirty = (
        adapt(model, part, "cmllr", silence=torch.tensor([3]), max_seconds=10)
        .apply(model)
        .transform
        for part in (batch, Batch(spoiled, batch.states))
    )
    assert torch.equal(clean, dirty)


CHAINS = [
    ("full", ["speaker_vector", "cmllr", "sva", "offsets"]),
    ("compact", ["sva", "offsets", "cmllr"]),
    ("gmm", ["cmllr", "map"]),
]


@pytest.mark.parametrize(("kind", "methods"), CHAINS)
def test_methods_chain_behind_a_transform_and_are_stored(kind, methods, tmp_path):
    inner = build(kind)
    model = Transformed(inner, 2 * torch.eye(5, 6))
    batch = distorted(draw(inner, 2000), 2 * near_identity(5))
    transforms = [adapt(model, batch, *methods[:count]) for count in range(len(methods) + 1)]
    scores = [aligned_score(transform.apply(model), batch) for transform in transforms]
    assert (np.diff(scores) > 0).all()
    transforms[-1].save(tmp_path / "speaker")
    write_model(tmp_path / "model", model)
    loaded = SpeakerTransform.load(tmp_path / "speaker")
    assert aligned_score(loaded.apply(read_model(tmp_path / "model")[0]), batch) == scores[-1]
    with pytest.raises(InputError, match="speaker: .*another model"):
        loaded.apply(inner)
    with pytest.raises(InputError, match="not a speaker transform"):
        SpeakerTransform.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("frames", "solver"), [(200, SOLVERS[1]), *zip((200, 0, 1), SOLVERS, strict=True)]
)
@pytest.mark.parametrize(("kind", "methods"), CHAINS)
def test_no_speech_and_digital_silence_are_survived(kind, methods, frames, solver):
    model = build(kind)
    batch, other = Batch(torch.full((frames, 5), -3.0), torch.arange(frames) % 2), draw(model, 50)
    score = aligned_score(adapt(model, batch, *methods, solver=solver).apply(model), other)
    assert np.isfinite(score)
    assert frames or score == pytest.approx(aligned_score(model, other))


@pytest.mark.parametrize(
    ("kind", "method"), [("gmm", "sva"), ("gmm", "offsets"), ("full", "map"), ("gmm", "mllr")]
)
def test_a_method_that_does_not_fit_is_refused(kind, method):
    with pytest.raises(InputError, match=method):
        adapt(build(kind), draw(build(kind), 10), method)


def test_each_training_speaker_gets_a_transform():
    model, planted = build("gmm"), near_identity(5)
    batch = draw(model, 8000)
    data = as_aligned([batch, distorted(batch, planted), batch])
    data = Aligned(data.features, [*data.states[:8], *[np.zeros(0, np.int32)] * 4])
    with torch.device("meta"):
        found = speaker_transforms(model, data, None)
    restored = data.features.mapped(lambda frames, speaker: affine(frames, found[speaker]))
    assert (restored[4] - restored[0]).norm() < 0.2 * (data.features[4] - data.features[0]).norm()
    assert torch.equal(found["speaker2"], torch.eye(5, 6))


@pytest.mark.parametrize(("kind", "methods"), CHAINS)
def test_training_an_adapted_model_leaves_its_base_alone(kind, methods):
    model = build(kind)
    for count in range(len(methods) + 1):
        adapted = adapt(model, draw(model, 200), *methods[:count]).apply(model)
        adapted(draw(model, 20).frames).sum().backward()
        torch.optim.SGD(adapted.parameters(), 0.1).step()
        assert_close(model.state_dict(), build(kind).state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(("kind", "methods"), CHAINS)
@pytest.mark.parametrize("solver", SOLVERS[:2])
@torch.no_grad()
def test_speakers_adapted_together_get_what_each_gets_alone(kind, methods, solver):
    model, settings = build(kind), AdaptationSettings(methods, solver=solver)
    batches = [
        distorted(draw(model, count, count), near_identity(5, distance))
        for count, distance in ((900, 0.1), (5, 0.0), (300, -0.2))
    ]
    batches.insert(1, Batch(*(part[:0] for part in batches[0])))
    frames = draw(model, 40).frames
    for batch, found in zip(batches, estimate_all(model, batches, settings, 0, None), strict=True):
        expected = estimate(model, batch, settings).apply(model)(frames)
        assert_close(found.apply(model)(frames), expected, rtol=0.02, atol=0.05)
