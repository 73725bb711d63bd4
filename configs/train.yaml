defaults:
  - train_schema
  - common
  - _self_
  - model: compact
  - data: demo
  - adaptation: none
  - selection: none
  - experiment: null
