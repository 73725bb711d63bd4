"""The best few of each frame's scores."""

from torch import Tensor

from sgmm.ops.dispatch import op


def best_of(scores: Tensor, top: int) -> Tensor:
    """The `top` largest columns [T, top] of each row, best first; all, if there are fewer."""
    return best_columns(scores.detach(), min(top, scores.shape[1]))


@op
def best_columns(scores: Tensor, top: int) -> Tensor:
    return scores.topk(top).indices
