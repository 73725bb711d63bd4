"""The sizes of the best recipe, which follow the amount of speech."""

import numpy as np

from sgmm.features.extractor import Extractor
from sgmm.features.maps import Deltas, Splice
from sgmm.features.settings import FrontEndSettings
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.stages.baseline import default_sizes
from sgmm.recipes.stages.models import LARGE_CORPUS

# Sizes were chosen with this much speech and with a tenth of it. Each lies on the power law
# through those two points: its value here, and the exponent.
TUNED_SECONDS = 19_000
PARAMETERS, EPOCHS = (94_000, 0.5), (4, -0.5)
AMPLE_EPOCHS = -0.75  # their exponent with more speech, as tried on five times as much
# The rank at three shares of that speech.
SHARES, RANKS = (0.1, 1, 20), (12, 22, 28)
BEST = 7
STATES = 1580  # With less speech they follow its square root, and with more the plain recipe.
LEAST_SHARE = 0.05  # of that speech, below which the sizes stay as they are

# The projection's dimensions, and the seconds that it reads on each side.
SMALL_PROJECTION, LARGE_PROJECTION = (30, 0.05), (40, 0.08)
BASELINE_SHARE = 0.195  # of the default baseline's parameters, at most
FEWEST_GAUSSIANS = 16
LEAST_EPOCHS, MOST_EPOCHS = 0.5, 16.0
NETWORK_EPOCHS, MOST_NETWORK_EPOCHS = 16, 60.0  # of a learned front end
JOINT_EPOCHS = 4  # times as many gradient epochs over one, since its speech is never twice the same
FULL_SHARE = 0.375  # of the epochs, for a full SGMM

# An encoder's frames tell more states apart, and each state needs few Gaussians and few epochs.
ENCODER_STATES, ENCODER_RANK, ENCODER_BEST, ENCODER_EPOCHS = 3000, 16, 3, 5.0

# Features that are wider than any cepstra would spend the whole budget on their transform.
NARROW = 40  # dimensions
MOST_SPLICED = 400  # of wide features, by default
TRANSFORM_SHARE = 0.2  # of the budget, beyond which their transform is an extra


def widest_context(dim: int, wanted: int) -> int:
    """The frames on each side to splice, of features with `dim` values."""
    return wanted if dim <= NARROW else max(0, min(wanted, (MOST_SPLICED // dim - 1) // 2))


def sizes_for(
    seconds: float, phones: int, extractor: Extractor, config: TrainConfig
) -> dict[str, float]:
    """By key. None follows another's key, so a sweep over one changes only what it names.

    The shared Gaussians take what the states and the transform leave of a budget of parameters.
    """
    share = max(seconds / TUNED_SECONDS, LEAST_SHARE)
    parameters, epochs = (value * share**exponent for value, exponent in (PARAMETERS, EPOCHS))
    epochs = max(min(epochs, EPOCHS[0] * share**AMPLE_EPOCHS), LEAST_EPOCHS)
    rank, best = round(np.interp(np.log(share), np.log(SHARES), RANKS)), BEST
    dim, reach = LARGE_PROJECTION if seconds > LARGE_CORPUS else SMALL_PROJECTION
    context = widest_context(extractor.dim, round(reach / extractor.frame_shift))
    if is_encoder := extractor.settings.kind == "encoder":
        rank, best, epochs = ENCODER_RANK, ENCODER_BEST, min(epochs, ENCODER_EPOCHS)

    fewest_states, baseline_gaussians = default_sizes(seconds, phones)
    baseline_dim = Deltas(FrontEndSettings.deltas).width(extractor.dim)
    baseline = baseline_gaussians * (2 * baseline_dim + 1)  # means, variances and a weight
    budget = min(parameters, BASELINE_SHARE * baseline)
    transform = dim * (Splice(context).width(extractor.dim) + 1)
    if extractor.dim > NARROW:
        transform = min(transform, round(TRANSFORM_SHARE * budget))

    each_state, each_gaussian = rank + best, dim * (rank + 2) + 1  # eq. 12
    states = (ENCODER_STATES if is_encoder else STATES) * min(seconds / TUNED_SECONDS, 1) ** 0.5
    if not is_encoder:  # whose own size leaves a budget little meaning
        states = min(states, (budget - transform - FEWEST_GAUSSIANS * each_gaussian) / each_state)
    states = max(fewest_states, int(states))
    left = budget - transform - states * each_state

    epochs = round(min(epochs, MOST_EPOCHS), 1) * (FULL_SHARE if config.model.name == "full" else 1)
    epochs *= JOINT_EPOCHS if config.robust and not config.sat else 1
    copies = 1 + len(config.speeds)  # which are to add no steps
    return {
        "baseline.states": states,
        "model.dim": min(dim, Splice(config.lda.context).width(extractor.dim)),
        "model.gaussians": max(FEWEST_GAUSSIANS, int(left / each_gaussian)),
        "model.rank": rank,
        "model.best": best,
        "gradient.epochs": round(epochs / copies, 2),
        "network.epochs": round(min(NETWORK_EPOCHS * share**-0.5, MOST_NETWORK_EPOCHS) / copies, 2),
        "gradient.context": max(context, config.lda.context),
    }
