"""The phonetic tied-mixture model of Lee et al.: a codebook for each phone and state position."""

import torch
from torch import Tensor, nn

from sgmm.models.base import Work
from sgmm.models.derived import derived
from sgmm.models.gmm import GMM, update
from sgmm.models.mixtures import DiagonalModel, GaussianStatistics, Mixtures
from sgmm.ops.choices import Choice
from sgmm.ops.codebooks import Codebooks, score_codebooks
from sgmm.ops.mixtures import gaussian_coefficients
from sgmm.ops.ragged import members_of, offsets_of, padded_rows, row_log_softmax, row_sums

LEAST_WEIGHT = 1e-10  # So that a codebook's best Gaussian keeps each state's sum within float32.
PRIOR_FRAMES = 5.0  # Each state's counts gain this many frames, spread as its codebook's are.


class TiedGMM(DiagonalModel, kind="tied"):
    """Each state weighs all the Gaussians of one codebook, so each Gaussian is scored once.

    With K weights in all, the parameters number 2 D G + K.
    """

    offsets: Tensor
    codebooks: Tensor

    def __init__(
        self,
        log_weights: Tensor,  # [K], state by state, normalised within each state when used
        means: Tensor,  # [G, D]
        log_variances: Tensor,  # [G, D]
        offsets: Tensor,  # [M + 1], each codebook's first Gaussian
        codebooks: Tensor,  # [S], the codebook of each state, in rising order
    ) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(log_weights)
        self.means = nn.Parameter(means)
        self.log_variances = nn.Parameter(log_variances)
        self.register_buffer("offsets", offsets)
        self.register_buffer("codebooks", codebooks)

    @property
    def num_states(self) -> int:
        return len(self.codebooks)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.means)

    @property
    def gaussians(self) -> Tensor:
        """The shared Gaussian [K] that each weight belongs to."""
        return members_of(self.offsets, self.codebooks)[0]

    def expand(self) -> Mixtures:
        gaussians, offsets = members_of(self.offsets, self.codebooks)
        log_weights = row_log_softmax(self.log_weights, offsets)
        variances = self.log_variances.exp()[gaussians]
        return Mixtures(log_weights, self.means[gaussians], variances, offsets)

    @derived
    def tables(self) -> Codebooks:
        sizes, unweighted = self.offsets.diff(), self.means.new_zeros(len(self.means))
        rows = offsets_of(sizes[self.codebooks])
        weights = row_log_softmax(self.log_weights, rows).exp().clamp(min=LEAST_WEIGHT)
        return Codebooks(
            gaussian_coefficients(unweighted, self.means, self.log_variances.exp()),
            self.offsets,
            offsets_of(row_sums(torch.ones_like(self.codebooks), self.codebooks, len(sizes))),
            padded_rows(weights, rows, int(sizes.max()) + 1, 0.0),
        )

    @property
    def selections(self) -> tuple[str, ...]:
        return "gms", "pruning"

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        if states is None:
            return score_codebooks(frames, self.tables(), None, 0)
        if len(states) == 0:
            return frames.new_zeros(len(frames), 0)
        rising, places = states.unique(return_inverse=True)
        return score_codebooks(frames, self.tables().subset(rising), None, 0)[:, places]

    def groups(self) -> Tensor:
        return self.tables().groups

    def score_chosen(self, frames: Tensor, choice: Choice, keep: int = 0) -> Tensor:
        """Pruning keeps the best of each codebook, before any state has weighed them."""
        return score_codebooks(frames, self.tables(), choice, keep)

    def work_chosen(self, choice: Choice) -> Work:
        return Work(choice.count(self.offsets.diff()), 0)


@torch.no_grad()
def tie(monophones: GMM, monophone_states: Tensor) -> TiedGMM:
    """The model whose S states each score as their monophone state [S] does."""
    gaussians = members_of(monophones.offsets, monophone_states)[0]
    shared = monophones.means.clone(), monophones.log_variances.clone(), monophones.offsets
    return TiedGMM(monophones.log_weights[gaussians], *shared, monophone_states)


@torch.no_grad()
def update_tied(model: TiedGMM, stats: GaussianStatistics) -> TiedGMM:
    """Given statistics for each weight: a Gaussian pools those of all the states that share it."""
    gaussians, offsets = members_of(model.offsets, model.codebooks)
    sums = row_sums(stats.sums, gaussians, model.num_gaussians)
    unweighted = model.means.new_zeros(model.num_gaussians)
    shared = GMM(unweighted, model.means, model.log_variances, model.offsets)
    shared = update(shared, GaussianStatistics(sums, stats.log_likelihood))
    counts = stats.counts + PRIOR_FRAMES * shared.log_weights.exp()[gaussians]
    return model.replace(
        log_weights=row_log_softmax(counts.log(), offsets).to(model.means.dtype),
        means=shared.means.detach(),
        log_variances=shared.log_variances.detach(),
    )
