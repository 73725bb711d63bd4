defaults:
  - semicontinuous_schema
