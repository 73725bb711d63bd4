# Your own torch.nn.Module, from frames [T, D] to state scores [T, S].
defaults:
  - custom_schema
  - _self_

_target_: ???  # module.Class, called with dim=, states= and the options
options: {}  # each +model.KEY=VALUE ends up here
states: 0  # above 0, a new tree of this size; 0 keeps the baseline's
training:
  epochs: 4.0  # of cross-entropy
  mmi_epochs: 3.0  # after those
  jitter: 0.4  # noise on the training frames, in deviations
  learning_rate: 0.002  # of Adam
