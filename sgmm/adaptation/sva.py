"""Subspace vector adaptation (Ghalehjegh and Rose): v ← A v + b, with one map for each cluster."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from sgmm.adaptation.solvers import SOLVERS, Space, estimate_sva, map_vectors
from sgmm.base.errors import TensorError, check_choice
from sgmm.features.aligned import Batch
from sgmm.models.base import AcousticModel, Work
from sgmm.models.derived import derived, scoring
from sgmm.models.gaussian import SubspaceModel
from sgmm.models.inputs import Data, Lengths, batches_of, check_amount, check_sizes
from sgmm.models.sharing import Sharing
from sgmm.models.wrappers import Wrapper
from sgmm.ops.ragged import row_sums

CLUSTERING_ROUNDS = 50


def cosine_clusters(vectors: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """k-means by cosine similarity from random vectors. Labels [V] count up from 0 with no gap."""
    units = normalize(vectors.double())
    seeds = torch.randperm(len(units), generator=generator, device="cpu")[:count]
    labels = (units @ units[seeds].T).argmax(1)
    for _ in range(CLUSTERING_ROUNDS):
        before, labels = (
            labels,
            (units @ normalize(row_sums(units, labels, len(seeds))).T).argmax(1),
        )
        if torch.equal(before, labels):
            break
    return labels.unique(return_inverse=True)[1]


class SVA(Sharing, Wrapper):
    """Subspace vector adaptation: a model whose vectors pass through their cluster's `[A b]`.

    It maps frames `[..., D]` to state log-likelihoods `[..., S]`. It owns `maps` `[N, R, R + 1]`
    (eq. 3), which start as the identity, and `clusters` `[V]`.

    Args:
        model: A compact or full SGMM, which is shared and not copied.
        clusters: How many to find among the vectors, or else each vector's cluster `[V]`.
        freeze: Keep gradients from the model, and leave it out of `parameters()`.
        seed: Of the clustering.

    Example:
        >>> import torch
        >>> from sgmm.nn import UBM, CompactSGMM
        >>> frames, labels = torch.randn(200, 3), torch.randint(6, (200,))  # of one speaker
        >>> model = CompactSGMM.from_ubm(UBM(4, 3), states=6, rank=2)
        >>> adapted = SVA(model, clusters=2).fit(frames, labels)
        >>> adapted.maps.shape, adapted.merged()(frames).shape
        (torch.Size([2, 2, 3]), torch.Size([200, 6]))
    """

    shared = "model"
    clusters: Tensor

    def __init__(
        self, model: AcousticModel, clusters: int | Tensor = 4, freeze: bool = True, seed: int = 0
    ) -> None:
        plain = model.resolved() if isinstance(model, AcousticModel) else None
        if not isinstance(plain, SubspaceModel) or "sva" not in plain.adaptations:
            kind = getattr(plain, "kind", type(model).__name__)
            raise TensorError(f"sva needs a full or compact model with state vectors, not {kind}")
        super().__init__(model)
        self.freeze, vectors = freeze, plain.state_vectors.detach()
        if isinstance(clusters, Tensor):
            is_shaped = clusters.shape == vectors.shape[:1] and not clusters.is_floating_point()
            if not is_shaped or clusters.min() < 0:
                raise TensorError(f"expected a cluster, from 0 up, for {len(vectors)} vectors")
            count = int(clusters.max()) + 1
            labels = clusters.to(vectors.device, torch.int64, non_blocking=True)
        else:
            check_sizes(clusters=clusters)
            generator = torch.Generator().manual_seed(seed)
            count, labels = clusters, cosine_clusters(vectors, clusters, generator)
        identity = torch.eye(plain.rank, plain.rank + 1, dtype=vectors.dtype, device=vectors.device)
        self.maps = nn.Parameter(identity.repeat(count, 1, 1))
        self.register_buffer("clusters", labels)

    @property
    def num_parameters(self) -> int:
        """The model's, and the maps'."""
        return self.model.num_parameters + self.maps.numel()

    def extra_repr(self) -> str:
        return f"clusters={len(self.maps)}, freeze={self.freeze}"

    def fit(
        self,
        frames: Data,
        labels: Tensor | None = None,
        lengths: Lengths = None,
        *,
        passes: int = 3,
        solver: str = "preconditioned",
        prior: float = 1000.0,
        cluster_prior: float = 3000.0,
    ) -> Self:
        """Estimate the maps for one speaker. The model stays as it is.

        Args:
            frames: `[..., T, D]`, or an iterable of batches `(frames, labels[, lengths])`.
            labels: Each frame's state `[..., T]`. A negative one marks padding.
            lengths: The frames `[...]` that count in each sequence.
            passes: Over the frames.
            solver: "preconditioned", "gradient" as in the paper, or "autograd".
            prior: The frames that hold one map for all vectors toward the identity.
            cluster_prior: The frames that hold each cluster's map toward that one. With 0,
                `prior` holds each toward the identity.

        Returns:
            This module.
        """
        check_choice("solver", solver, SOLVERS)
        check_sizes(passes=passes)
        parts = list(batches_of(frames, labels, lengths, self.dim, self.num_states))
        check_amount(sum(len(part) for part, _ in parts), 1, "the maps")
        values, states = (torch.cat(each).to(self.device) for each in zip(*parts, strict=True))
        batch = Batch(values.to(self.maps.dtype), states)
        fit_speakers([self], [batch], passes, solver, prior, cluster_prior)
        return self

    @derived
    def resolved(self) -> AcousticModel:
        """The model with its vectors moved. Gradients pass through it to the maps."""
        model = self.borrowed().resolved()
        if len(model.state_vectors) != len(self.clusters):
            raise TensorError(
                "the model has other vectors than when it was adapted: make a new SVA"
            )
        return model.with_vectors(map_vectors(model.state_vectors, self.maps, self.clusters))

    @torch.no_grad()
    def merged(self) -> AcousticModel:
        """The adapted model as a plain one. Saving an `SVA` stores this.

        Returns:
            A model of the shared one's class, with the moved vectors, which shares nothing.
        """
        return copy.deepcopy(self.resolved().replace())

    def storable(self) -> AcousticModel:
        return self.merged()

    def score(
        self, frames: Tensor, states: Tensor | None = None, lengths: list[int] | None = None
    ) -> Tensor:
        return self.resolved().score(frames, states)

    def work(self, frames: Tensor, lengths: list[int] | None = None) -> Work:
        return self.model.work(frames, lengths)


def fit_speakers(
    modules: Sequence[SVA],
    batches: Sequence[Batch],
    passes: int,
    solver: str,
    prior: float,
    cluster_prior: float,
) -> None:
    """Fit each module to its speaker's frames, all at once. One with no frames stays as it is."""
    heard = {
        module: batch for module, batch in zip(modules, batches, strict=True) if len(batch.frames)
    }
    if not heard:
        return
    with torch.inference_mode(False), torch.no_grad(), scoring(modules[0].device):
        spaces = [Space(module.borrowed().resolved(), batch) for module, batch in heard.items()]
        clusters, count, start = [module.clusters for module in heard], len(modules[0].maps), None
        if cluster_prior and count > 1:
            as_one = list(map(torch.zeros_like, clusters))
            start, prior = estimate_sva(spaces, as_one, 1, solver, passes, prior), cluster_prior
        found = estimate_sva(spaces, clusters, count, solver, passes, prior, start)
    for module, maps in zip(heard, found, strict=True):
        module.maps.detach().copy_(maps)
