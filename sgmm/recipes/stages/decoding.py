"""For `results.py`, until it takes this from `evaluation`."""

from sgmm.recipes.stages.evaluation import Outcome as Outcome
