# @package _global_
# The best rank, Gaussians and states within a budget of parameters, by Optuna on dev.
# It needs the `sweeps` extra. A trial that is over the budget is not trained.
defaults:
  - override /model: compact
  - override /hydra/sweeper: optuna

decode_test: false
model:
  max_parameters: 30000

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 30
    n_jobs: 1
    sampler:
      seed: 0
    params:
      model.rank: tag(log, int(interval(4, 48)))
      model.gaussians: tag(log, int(interval(8, 128)))
      model.states: tag(log, int(interval(150, 2000)))
