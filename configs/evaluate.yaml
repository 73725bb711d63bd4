defaults:
  - evaluate_schema
  - common
  - _self_
  - data: demo
  - adaptation: none
  - selection: none
