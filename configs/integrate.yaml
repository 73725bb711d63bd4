defaults:
  - integrate_schema
  - common
  - _self_
  - data: null
  - adaptation: none
  - selection: none

data:
  name: ""  # Nothing is decoded unless a corpus is chosen.
