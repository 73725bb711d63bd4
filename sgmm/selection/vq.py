"""Gaussian selection by a codebook (Bocchieri), which Lee et al. describe in their section 2."""

import torch
from torch import Tensor

from sgmm.errors import InputError
from sgmm.models.base import DiagonalModel
from sgmm.models.mixtures import Mixtures, expand_frames
from sgmm.ops.ragged import row_sums
from sgmm.selection.blocks import even_groups
from sgmm.selection.shortlists import Products, Shortlists

ITERATIONS = 10  # of k-means
SAMPLES = 20_000  # frames drawn from the model, to learn how often each codeword is the nearest


def nearest(points: Tensor, codewords: Tensor, variance: Tensor) -> Tensor:
    """The codeword [N] of each point, with each axis weighted by 1 / `variance` [D]."""
    weighted = codewords / variance
    return torch.addmm(-0.5 * (weighted * codewords).sum(1), points, weighted.T).max(1).indices


def train_codebook(
    means: Tensor, variance: Tensor, size: int, generator: torch.Generator
) -> Tensor:
    """Codewords [size, D] by k-means."""
    first = torch.randperm(len(means), generator=generator, device="cpu")[:size]
    codewords = means[first.to(means.device)]
    for _ in range(ITERATIONS):
        labels = nearest(means, codewords, variance)
        counts = labels.bincount(minlength=len(codewords))[:, None]
        centres = row_sums(means, labels, len(codewords)) / counts.clamp(min=1)
        codewords = torch.where(counts > 0, centres, codewords)
    return codewords


def distances(codewords: Tensor, mixtures: Mixtures, variance: Tensor) -> Tensor:
    """[L, G]: the mean over axes of (c - μ)² / √(the Gaussian's variance × the average one)."""
    means, weights = mixtures.means, (mixtures.variances * variance).rsqrt()
    forms = [-2 * means * weights, weights, (means.square() * weights).sum(1, keepdim=True)]
    return expand_frames(codewords) @ torch.cat(forms, 1).T / len(variance)


def threshold_for(wanted: float, table: Tensor, shares: Tensor) -> float:
    """The threshold on `table` [L, G] that lists `wanted` Gaussians for an average frame."""
    low, high = 0.0, float(table.max())
    for _ in range(24):
        middle = (low + high) / 2
        fits = (table <= middle).sum(1, dtype=shares.dtype) @ shares <= wanted
        low, high = (middle, high) if fits else (low, middle)
    return high


def draw_frames(mixtures: Mixtures, generator: torch.Generator) -> Tensor:
    """Every Gaussian is as likely, because a model has more of them where it had more frames."""
    means = mixtures.means
    picks = torch.randint(len(means), (SAMPLES,), generator=generator, device="cpu")
    noise = torch.randn(SAMPLES, means.shape[1], generator=generator, device="cpu").to(means)
    picks = picks.to(means.device)
    return means[picks] + noise * mixtures.variances[picks].sqrt()


class CodebookSelection(Shortlists):
    """A frame's label is its nearest codeword, which lists the Gaussians within a threshold."""

    codewords: Tensor
    variance: Tensor

    @torch.no_grad()
    def __init__(
        self,
        model: DiagonalModel,
        size: int,
        threshold: float | None,
        fraction: float,  # of all Gaussians, codewords included; used if there is no threshold
        floor: float,
        seed: int,
    ) -> None:
        mixtures, generator = model.mixtures(), torch.Generator().manual_seed(seed)
        variance, total = mixtures.variances.mean(0), len(mixtures.means)
        codewords = train_codebook(mixtures.means, variance, size, generator)
        table = distances(codewords, mixtures, variance)
        if threshold is None and fraction >= 1:
            threshold = torch.inf
        elif threshold is None:
            if fraction * total <= len(codewords):
                raise InputError(
                    f"{len(codewords)} codewords alone cost more than {fraction:g} of {total} "
                    "Gaussians: lower selection.codewords or raise selection.fraction"
                )
            labels = nearest(draw_frames(mixtures, generator), codewords, variance)
            shares = labels.bincount(minlength=len(codewords)).to(table) / SAMPLES
            threshold = threshold_for(fraction * total - len(codewords), table, shares)
        listed = table <= table.amin(1, keepdim=True).clamp(min=threshold)  # None is empty.
        super().__init__(model, even_groups(model), listed, floor)
        self.threshold = threshold
        self.register_buffer("codewords", codewords)
        self.register_buffer("variance", variance)

    def labels(self, frames: Tensor) -> Tensor:
        return nearest(frames.detach(), self.codewords, self.variance)[:, None]

    def products(self) -> Products:
        coefficients = self.model.mixtures().coefficients
        return Products(coefficients[:, :-1], coefficients[:, -1])

    def terms(self, frames: Tensor, labels: Tensor) -> Tensor:
        return expand_frames(frames)[:, None, :-1]
