"""The phone loop in one launch, with a program for each direction of each utterance."""

import triton.language as tl
from torch import Tensor

from sgmm.ops import phone_loop
from sgmm.ops.cuda.launching import Floats, Longs, Size, bounds_of, kernel
from sgmm.ops.cuda.tiles import program

STAY = tl.constexpr(phone_loop.STAY)
JUMP = tl.constexpr(phone_loop.JUMP)
STATES = tl.constexpr(512)


def loop_posteriors(evidence: Tensor, lengths: list[int], positions: int) -> Tensor:
    count, size = evidence.shape
    if size > STATES.value or sum(lengths) != count or min(lengths, default=0) < 0:
        return NotImplemented
    predicted, bounds = evidence.new_empty(2, count, size), bounds_of(lengths, evidence.device)
    _predict(2 * len(lengths), evidence, bounds, predicted, count, size, positions)
    return predicted[0] * predicted[1] * evidence


@kernel(warps=4)
def _predict(
    evidence: Floats, bounds: Longs, predicted: Floats, count: Size, size: Size, positions: Size
) -> None:
    """A state is reached from itself, and from its neighbour or else from every phone's exit."""
    utterance, backward = program(2)
    begin, end = tl.load(bounds + utterance), tl.load(bounds + utterance + 1)
    states, step = tl.arange(0, STATES), 1 - 2 * backward
    has_state = states < size
    is_first, is_last = states % positions == 0, states % positions == positions - 1
    is_entry = tl.where(backward == 1, is_last, is_first)
    is_exit = tl.where(backward == 1, is_first, is_last)
    has_neighbour = has_state & ~is_entry & (states - step < size)
    own, row = predicted + backward * count * size, tl.where(backward == 1, end - 1, begin)
    belief = tl.full((STATES,), 1.0, tl.float32)
    for _ in range(end - begin):
        cells = row * size + states
        tl.store(own + cells, belief, has_state)
        tl.debug_barrier()  # Each state reads its neighbour's, which another thread wrote.
        here = belief * tl.load(evidence + cells, has_state, 0.0)
        beside = tl.load(own + cells - step, has_neighbour, 0.0)
        beside *= tl.load(evidence + cells - step, has_neighbour, 0.0)
        exits = tl.sum(tl.where(is_exit, here, 0.0)) * positions / size
        moved = STAY * here + (1 - STAY) * tl.where(is_entry, exits, beside)
        belief = moved / tl.sum(here) + JUMP
        row += step
