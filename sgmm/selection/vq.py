"""Gaussian selection by a codebook (Bocchieri), which Lee et al. describe in their section 2."""

from typing import Any, Self

import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.models.base import AcousticModel, Work
from sgmm.models.clustering import k_means, nearest
from sgmm.models.derived import derived
from sgmm.models.mixtures import Mixtures
from sgmm.ops.choices import Choice
from sgmm.ops.mixtures import expand_frames
from sgmm.ops.shortlists import Shortlists, score_shortlists
from sgmm.selection.base import Selected

USUAL_CODEWORDS = 256
SMALL_SHARE = 0.25  # of the work that codewords may take, where the usual ones would take it all
SAMPLES = 20_000  # frames drawn from the model, to learn how often each codeword is the nearest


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


class CodebookSelection(Selected, kind="codebook_selection"):
    """A frame's label is its nearest codeword, which lists the Gaussians within a threshold."""

    codewords: Tensor
    variance: Tensor
    listed: Tensor

    @torch.no_grad()
    def __init__(
        self,
        model: AcousticModel,
        size: int,  # 0: the usual number, or for a small model fewer
        threshold: float | None,
        fraction: float,  # of all Gaussians, codewords included; used if there is no threshold
        floor: float,
        seed: int,
    ) -> None:
        super().__init__(model, "vq")
        mixtures, generator = self.plain().mixtures(), torch.Generator().manual_seed(seed)
        variance, total = mixtures.variances.mean(0), len(mixtures.means)
        if not size:
            is_small = threshold is None and fraction * total <= USUAL_CODEWORDS
            size = max(1, int(SMALL_SHARE * fraction * total)) if is_small else USUAL_CODEWORDS
        first = torch.randperm(total, generator=generator, device="cpu")[:size]
        codewords = k_means(mixtures.means, mixtures.means[first.to(model.device)], variance)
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
        self._keep(floor, listed=listed, codewords=codewords, variance=variance)
        self.threshold = threshold

    def _keep(self, floor: float, **tensors: Tensor) -> None:
        self.floor = floor
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def arguments(self) -> dict[str, Any]:
        """The codebook itself, since another machine's rounding could find another."""
        names = "model", "floor", "listed", "codewords", "variance"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_arguments(cls, **arguments: Any) -> Self:
        selection = cls.__new__(cls)
        Selected.__init__(selection, arguments.pop("model"), "vq")
        selection._keep(**arguments)
        return selection

    @derived
    def lists(self) -> Shortlists:
        table = self.plain().mixtures().table()
        return Shortlists(
            table.coefficients[:, :-1], table.coefficients[:, -1], table.offsets, self.listed
        )

    def labels(self, frames: Tensor) -> Tensor:
        return nearest(frames.detach(), self.codewords, self.variance)[:, None]

    def score_all(self, frames: Tensor, lengths: list[int]) -> Tensor:
        terms, choice = expand_frames(frames)[:, None, :-1], Choice.of_all(self.groups, frames)
        return score_shortlists(terms, self.labels(frames), self.lists(), choice, self.floor)

    def work(self, frames: Tensor, lengths: list[int] | None = None) -> Work:
        listed = self.lists().count(self.labels(frames), Choice.of_all(self.groups, frames))
        return Work(listed, len(frames) * len(self.codewords))
