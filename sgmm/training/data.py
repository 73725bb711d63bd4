"""The loop of Viterbi training, which every model's EM runs in."""

from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

import torch

from sgmm.features.aligned import Aligned, Batch

__all__ = ["Batch", "Step", "iterate"]  # Users are shown this path to `Batch`.

# A model, its data and the iterations that are done, to the next model and this one's
# log-likelihood. It depends on nothing else, so a resumed run ends as an unbroken one does.
Advance = Callable[[Any, Aligned, int], tuple[Any, float]]


class Step(NamedTuple):
    """Where a training stands after an iteration: enough to go on from."""

    model: Any
    data: Aligned
    done: int = 0  # iterations
    log_likelihood: float = 0.0  # for each frame, before the last update


def iterate(
    step: Step,
    iterations: int,
    advance: Advance,
    realign: Callable[[Any], Aligned] | None = None,
    realign_at: Container[int] = (),
) -> Iterator[Step]:
    """Each step after the given one."""
    model, data = step[:2]
    for done in range(step.done, iterations):
        with torch.no_grad():
            data = realign(model) if realign and done in realign_at else data
            model, log_likelihood = advance(model, data, done)
        yield Step(model, data, done + 1, log_likelihood)
