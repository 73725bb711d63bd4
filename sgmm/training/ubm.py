"""Training a UBM, on as much of a corpus as it has use for."""

import torch

from sgmm.features.aligned import Aligned, thin_out
from sgmm.models.full_ubm import FullUBM
from sgmm.models.gmm import FEWEST_FRAMES, GMM, Schedule, grow, single_gaussians
from sgmm.models.mixtures import DiagonalModel
from sgmm.models.ubm import UBM
from sgmm.models.ubm_update import full_gaussians, merge_gaussians

FRAMES_A_GAUSSIAN = 2500  # More than these teach a UBM little.
DIAGONAL_ITERATIONS = 16


def ubm_schedule(gaussians: int, iterations: int, seed: int) -> Schedule:
    """A diagonal UBM is a GMM of one state that owns every frame."""
    most = max(FEWEST_FRAMES, FRAMES_A_GAUSSIAN * gaussians)
    return Schedule(gaussians, iterations, seed=seed, most_frames=most)


def train_gmm(data: Aligned, num_states: int, schedule: Schedule) -> GMM:
    """From one Gaussian a state, on alignments that stay as they are."""
    model = single_gaussians(data, num_states)
    for done in range(schedule.iterations):
        model = grow(model, data, schedule, done)[0]
    return model


@torch.no_grad()
def train_full_ubm(
    data: Aligned,
    gaussians: int,
    iterations: int,
    seed: int = 0,
    start: DiagonalModel | None = None,
) -> FullUBM:
    """EM from the clustered Gaussians of `start`, the model of the alignments.

    Where `start` is missing or has too few Gaussians, a diagonal UBM is trained first. The
    result has fewer Gaussians than asked for if the data does not support them.
    """
    sample = thin_out(data, FRAMES_A_GAUSSIAN * gaussians)
    supported = max(1, min(gaussians, sample.num_frames // (2 * sample.features.dim)))
    if start is None or len(start.mixtures().means) < supported:
        data = sample.pooled()
        start = train_gmm(data, 1, ubm_schedule(supported, DIAGONAL_ITERATIONS, seed))
    source = start.mixtures()
    counts = torch.from_numpy(data.state_counts(start.num_states) + 1e-3).to(start.device)
    counts = counts[source.owners] * source.log_weights.double().exp()
    ubm = UBM.of(*full_gaussians(merge_gaussians(source, counts, supported, seed)), "full")
    for _ in range(iterations):
        ubm = ubm.refitted_in_full(sample)
    return FullUBM.copy_of(ubm)
