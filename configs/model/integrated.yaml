defaults:
  - integrated_schema
