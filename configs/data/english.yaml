name: english
root: null  # holds each corpus as its home gives it; see docs/english.md
language: en  # so that numbers are read, and words that CMUdict lacks are guessed
