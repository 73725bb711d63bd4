"""The synthetic corpus that needs no download."""
