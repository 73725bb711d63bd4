defaults:
  - full_schema
