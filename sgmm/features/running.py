"""The running normalisation: each frame goes by the speech just before it. Lengths are frames."""

import numpy as np
import torch
from torch import Tensor

from sgmm.features.front_end import Moments

MEMORY = 2000  # of those that count, so a pause makes it forget nothing
LOOKAHEAD = 40
SETTLING = 250  # The first speech waits this long for its mean.


def running_moments(static: Tensor, counted: np.ndarray) -> Moments:
    """Moments for each frame of [T, C], given which of them are `counted` [T]."""
    horizons = np.maximum(np.arange(len(static)) + LOOKAHEAD, counted.argmax() + SETTLING)
    ends = torch.from_numpy(counted.cumsum()[horizons.clip(max=len(static) - 1)])
    starts = (ends - MEMORY).clamp(min=0)
    kept = static[torch.from_numpy(counted)].double()
    totals = torch.nn.functional.pad(torch.cat([kept, kept.square()], 1).cumsum(0), (0, 0, 1, 0))
    return Moments((ends - starts).double()[:, None], *(totals[ends] - totals[starts]).chunk(2, 1))
