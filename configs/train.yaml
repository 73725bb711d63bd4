defaults:
  - train_schema
  - common
  - _self_
  - model: compact
  - data: demo
  - experiment: null
