"""Discriminative training of any acoustic model, and of its feature transform, by Adam."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import NamedTuple

import torch
import torch.distributed as distributed
from torch import Tensor, nn
from torch.optim.adamw import adamw

from sgmm.base.errors import InputError
from sgmm.base.settings import number
from sgmm.compute.devices import Result, in_halves
from sgmm.compute.parallel import progress, rank, thread_map, world_size
from sgmm.compute.precision import half_precision
from sgmm.features.learned import Learned
from sgmm.features.maps import affine
from sgmm.features.network import MATRICES
from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.custom import Custom
from sgmm.models.nesting import rank_of_step
from sgmm.ops.choices import Pairs, sample_pairs
from sgmm.training.gradient.augmentation import MOST_WARP
from sgmm.training.gradient.criteria import Criteria, CriterionSettings
from sgmm.training.gradient.network import WEIGHT_DECAY, orthogonal_step
from sgmm.training.gradient.shuffling import Chunks, Examples, Layout, shuffled_chunks
from sgmm.training.gradient.units import model_units, transform_unit

SHARD_FRAMES = 400  # scored at once by one thread
SHARD_CHUNKS = 16  # A multiple of this fills any CPU's vectors in MMI's forward-backward.
CONTEXT_CHUNK = 8  # frames that share their context, where no criterion needs more
NETWORK_CHUNKS = 4  # of MMI's sequences, that a network hears as one recording
RESOLUTION = 0.05  # Gradients below this share of the steepest are sampled.
MOST_PAIRS = math.ceil(2 / RESOLUTION) + 1  # that are then taken of one frame
DECAYS = (0.9, 0.99)  # of Adam's two moments
EPSILON = 1e-6  # large enough that a Gaussian with hardly any frames hardly moves
WARM_UP = 0.05  # the share of the steps over which the learning rate rises
# Sharper scores raise the loss on dev while the WER still falls, since the search weights are tuned
# afterwards. So a check is good until it has lost this share of the best check's gain.
SLACK = 0.25

# A model to the values that stand in for its parameters, with gradients that pass through.
Rounding = Callable[[AcousticModel], dict[str, Tensor]]


@dataclass
class GradientSettings(CriterionSettings):
    epochs: float = 0.0  # 0: no gradient training
    learning_rate: float = number(0.015, above=0)
    weight_decay: float = 0.0  # toward the model that training starts from
    batch_frames: int = number(3072, above=0)
    chunk_frames: int = number(24, above=0)  # of MMI's sequences; without MMI, 1
    learn_transform: bool = False
    checks: int = number(10, above=0)  # how often in all it is measured on dev and saved
    patience: int = 3  # checks in a row that are not good, which end it; 0: never
    dev_frames: int = 100_000  # of speech, that a check covers
    warp: float = number(0.0, most=MOST_WARP)  # the most log factor on a chunk's frequencies


class Teaching(NamedTuple):
    """A learned front end that is trained with the model."""

    extractor: Learned
    unit: float  # its learning rate, as a share of the model's


class Progress(NamedTuple):
    """Where a training stands after a check: with the starting model, enough to go on from."""

    moved: Tensor  # [N]: every parameter's distance from its start, in its unit
    moments: Tensor  # [2, N]
    best: Tensor  # [N]: the average of the last check that was good on dev
    curves: dict[str, list[float]]  # losses for each frame; those of dev begin before training

    @property
    def checks(self) -> int:
        return len(self.curves.get("train_loss", []))

    @property
    def stale_checks(self) -> int:
        """How many have passed since the last good one."""
        losses = self.curves.get("dev_loss", [0.0])
        limit = min(losses) + SLACK * (losses[0] - min(losses))
        return next((count for count, loss in enumerate(reversed(losses)) if loss <= limit), 0)


class Learner(nn.Module):
    """A copy of a model, behind any network and transform [D, C + 1] that are learned too."""

    def __init__(
        self,
        model: AcousticModel,
        criteria: Criteria,
        transform: Tensor | None = None,
        rounding: Rounding | None = None,
        teaching: Teaching | None = None,
    ) -> None:
        super().__init__()
        self.model, self.criteria, self.rounding = copy.deepcopy(model), criteria, rounding
        self.transform = None if transform is None else nn.Parameter(transform.clone())
        self.teaching, self.network = teaching, None
        if teaching:
            network = copy.deepcopy(teaching.extractor.network)
            self.network = network.to(model.device).requires_grad_()

    def losses(self, chunks: Chunks, draw: int = 0) -> Tensor:
        """Each criterion's sum. Where gradients are enabled, theirs are added to the parameters.

        A nested model is scored at the rank that has the number `draw`.
        """
        rounded = self.rounding(self.model) if self.rounding else {}
        values = {f"model.{name}": value for name, value in rounded.items()}
        return torch.func.functional_call(self, values, (chunks, draw))

    def forward(self, chunks: Chunks, draw: int = 0) -> Tensor:
        if self.network is None:
            return self._scored(chunks, draw)
        heard = self.heard(chunks)
        # The model passes its gradient back a shard at a time, and the network should hear of all.
        frames = heard.detach().requires_grad_(heard.requires_grad)
        pieces = (frames, chunks.states, chunks.phases)
        cut = (x.unflatten(1, (NETWORK_CHUNKS, -1)).flatten(0, 1) for x in pieces)
        losses = self._scored(Chunks(*cut), draw)
        if frames.grad is not None:
            heard.backward(frames.grad)
        return losses

    def heard(self, chunks: Chunks) -> Tensor:
        """The frames [B, T, C] to score, before the transform."""
        if self.network is None or chunks.rows is None:
            return chunks.frames
        with half_precision(chunks.frames.device):
            return self.network(chunks.frames).take_along_dim(chunks.rows[..., None], 1)

    def _scored(self, chunks: Chunks, draw: int) -> Tensor:
        (size, length), frames = chunks.states.shape, chunks.frames.flatten(0, 1)
        model, span = self.model, chunks.frames.shape[1]
        if isinstance(model, CompactSGMM) and model.nested:
            model = model.first_axes(rank_of_step(draw, model.rank))
        if self.transform is not None:
            frames = affine(frames, self.transform)
        if chunks.adaptations is not None:
            maps = chunks.adaptations.flatten(0, 1)
            frames = (maps[..., :-1] @ frames[..., None])[..., 0] + maps[..., -1]
        passes, learns = model.passes(), torch.is_grad_enabled()
        step = (
            SHARD_CHUNKS * max(1, SHARD_FRAMES // (SHARD_CHUNKS * length))
            if frames.is_cpu
            else size
        )

        def measure(start: int) -> tuple[Tensor, Pairs | None]:
            part, first = chunks.part(slice(start, start + step)), start * length
            shape, own = (*part.states.shape, -1), frames[start * span : (start + step) * span]
            if isinstance(model, Custom) and model.reach:
                scores = model.score_inside(own.unflatten(0, (-1, span)))
                scores = scores[:, :: self.criteria.settings.stride]
            else:
                scores = (model if passes is None else passes).score(own).reshape(shape)
            with torch.no_grad():
                losses, gradient = self.criteria(scores.detach(), part.states)
            if scores.requires_grad:
                scores.backward(gradient, retain_graph=True)
            if not (learns and passes):
                return losses, None
            least = RESOLUTION * self.criteria.steepest
            pairs = sample_pairs(gradient.flatten(0, 1), least, part.phases.flatten(), MOST_PAIRS)
            return losses, pairs._replace(rows=pairs.rows + first)

        # The threads keep no graph, so a model that needs autograd takes its shards in turn.
        over = map if learns and not passes else thread_map
        losses, found = zip(*over(measure, range(0, size, step)), strict=True)
        if learns and passes:
            pairs = Pairs(*map(torch.cat, zip(*found, strict=True)))
            if len(pairs.rows):
                passes.backward(frames, pairs)
        return torch.stack(losses).double().sum(0)


class Trainer:
    """Every rank draws the same batches, and takes its share of each."""

    def __init__(
        self,
        learner: Learner,
        train: Examples,
        dev: Examples | None,
        settings: GradientSettings,
        seed: int,
    ) -> None:
        self.learner, self.train = learner, train
        self.dev = dev if dev and any(map(len, dev.alignments(learner.model.num_states))) else None
        self.settings, self.seed = settings, seed
        reach = learner.model.reach if isinstance(learner.model, Custom) else 0
        length = settings.chunk_frames if settings.mmi else CONTEXT_CHUNK if reach else 1
        length = NETWORK_CHUNKS * settings.chunk_frames if learner.teaching else length
        size = max(settings.batch_frames // length, world_size())
        self.layout = Layout(size, length, settings.stride, reach)
        self.steps = math.ceil(settings.epochs * train.data.num_frames / self.layout.covered)
        self.checks = min(settings.checks, self.steps)
        units = {f"model.{name}": unit for name, unit in model_units(learner.model).items()}
        if learner.transform is not None:
            layout = self.layout if learner.teaching else Layout(1 << 14, 1)
            with torch.no_grad():
                sample = learner.heard(next(shuffled_chunks(train, layout, seed))).flatten(0, 1)
            units["transform"] = transform_unit(learner.transform.detach(), sample)
        self.matrices: list[torch.Size] = []  # the last parameters, which take orthogonal steps
        if learner.teaching and learner.network:
            own = dict(learner.network.named_parameters())
            for name in sorted(own, key=MATRICES.__contains__):
                units[f"network.{name}"] = partial(torch.mul, other=learner.teaching.unit)
                self.matrices += [own[name].shape] * (name in MATRICES)
        self.units = list(units.values())
        self.parameters = [learner.get_parameter(name) for name in units]
        self.starts = [parameter.detach().clone() for parameter in self.parameters]

    @torch.no_grad()
    def run(self, resumed: Progress | None = None) -> Iterator[Progress]:
        """Yields after each check. At the end the learner holds the best parameters.

        A check measures the average of the steps since the one before. That is rid of the steps'
        noise, so a training that ends early has settled as one whose rate fell to zero has.
        """
        now = resumed or self._start()
        done = self.steps * now.checks // self.checks
        batches = shuffled_chunks(self.train, self.layout, self.seed, done)
        while now.checks < self.checks and not 0 < self.settings.patience <= now.stale_checks:
            steps = range(done, done := self.steps * (now.checks + 1) // self.checks)
            moved, moments = now.moved.clone(), now.moments.clone()
            label = f"gradient {now.checks + 1}/{self.checks}"
            losses, average = [], torch.zeros_like(moved)
            for step in progress(steps, label):
                losses.append(self._step(step, next(batches), moved, moments))
                average.add_(moved, alpha=1 / len(steps))
            measured = self._means("train", losses) | self._on_dev(average)
            curves = {name: [*now.curves.get(name, []), mean] for name, mean in measured.items()}
            now = Progress(moved, moments, now.best, curves)
            now = now if now.stale_checks else now._replace(best=average)
            yield now
        self._place(now.best)

    def _start(self) -> Progress:
        moved = self.starts[0].new_zeros(sum(start.numel() for start in self.starts))
        curves = {name: [mean] for name, mean in self._on_dev(moved).items()}
        return Progress(moved, moved.new_zeros(2, len(moved)), moved, curves)

    def _place(self, moved: Tensor) -> list[Tensor]:
        """Set the parameters; returns their changes, as functions of `moved`."""
        parts = moved.split([start.numel() for start in self.starts])
        changes = []
        for parameter, start, unit, part in zip(
            self.parameters, self.starts, self.units, parts, strict=True
        ):
            changes.append(unit(part.view(start.shape)))
            with torch.no_grad():
                parameter.copy_(start + changes[-1])
            parameter.grad = None
        return changes

    def _step(self, done: int, chunks: Chunks, moved: Tensor, moments: Tensor) -> Tensor:
        """One update of `moved` and `moments` in place; the losses before it."""

        @torch.enable_grad()
        def descend(part: Chunks) -> tuple[Tensor, Tensor]:
            leaf = moved.detach().requires_grad_()
            changes = self._place(leaf)
            losses = self.learner.losses(part, done)
            slopes = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
            return losses, torch.autograd.grad(changes, leaf, slopes)[0]

        with self._learning(done):
            found = self._over_share(descend, chunks)
        losses, gradient = (reduce(add, each) for each in zip(*found, strict=True))
        gradient = _over_ranks(gradient) / chunks.states.numel()
        share = min((done + 1) / (WARM_UP * self.steps), 1 - done / self.steps)
        rate, sizes = share * self.settings.learning_rate, [x.numel() for x in self.matrices]
        parts = (x.split([len(moved) - sum(sizes), *sizes]) for x in (moved, gradient, *moments))
        rest, *matrices = zip(*parts, strict=True)
        for (own, slopes, momentum, _), shape in zip(matrices, self.matrices, strict=True):
            step = orthogonal_step(slopes.view(shape), momentum.view(shape))
            own.mul_(1 - rate * WEIGHT_DECAY).sub_(step.flatten(), alpha=rate)
        adamw(
            [rest[0]],
            [rest[1]],
            [rest[2]],
            [rest[3]],
            [],
            [torch.tensor(float(done), device="cpu")],
            foreach=False,
            amsgrad=False,
            maximize=False,
            beta1=DECAYS[0],
            beta2=DECAYS[1],
            lr=rate,
            weight_decay=self.settings.weight_decay,
            eps=EPSILON,
        )
        return losses

    @contextmanager
    def _learning(self, done: int) -> Iterator[None]:
        """For a user's dropout and batch norm. Seeding each step lets a resumed run repeat it."""
        device = self.starts[0].device
        generator = torch.default_generator
        if device.type == "cuda" and torch.cuda.is_initialized():
            generator = torch.cuda.default_generators[device.index]
        before = generator.get_state()
        generator.manual_seed((self.seed << 40) + (rank() << 28) + done)
        self.learner.train()
        try:
            yield
        finally:
            self.learner.eval()
            generator.set_state(before)

    def _over_share(self, work: Callable[[Chunks], Result], chunks: Chunks) -> list[Result]:
        """Of this rank's chunks: all at once, or as many as the memory allows."""
        own = chunks.part(slice(rank(), None, world_size()))
        places = range(len(own.states))
        return in_halves(lambda rows: work(own.part(slice(rows[0], rows[-1] + 1))), places)

    def _on_dev(self, moved: Tensor) -> dict[str, float]:
        """The losses of the same sample at every check."""
        if self.dev is None:
            return {}
        self._place(moved)
        frames = min(self.settings.dev_frames, self.dev.data.num_frames)
        batches = islice(
            shuffled_chunks(self.dev, self.layout, 0), max(1, frames // self.layout.covered)
        )
        losses = [
            reduce(add, self._over_share(partial(self.learner.losses, draw=draw), each))
            for draw, each in enumerate(batches, 1)
        ]
        return self._means("dev", losses)

    def _means(self, name: str, batches: list[Tensor]) -> dict[str, float]:
        means = _over_ranks(torch.stack(batches).mean(0)) / (self.layout.size * self.layout.length)
        if not means.isfinite().all():
            raise InputError("gradient training diverged: lower its learning_rate")
        weights = self.learner.criteria.weights
        losses = dict(zip(weights, means.tolist(), strict=True))
        losses["loss"] = sum(weight * losses[key] for key, weight in weights.items())
        return {f"{name}_{key}": value for key, value in losses.items()}


def _over_ranks(values: Tensor) -> Tensor:
    if world_size() > 1:
        distributed.all_reduce(values)
    return values
