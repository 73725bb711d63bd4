defaults:
  - gmm_schema
