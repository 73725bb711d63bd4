# The baseline itself. Its sizes are the `baseline` keys of train.yaml.
defaults:
  - gmm_schema
  - _self_
