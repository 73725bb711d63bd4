defaults:
  - tied_schema
