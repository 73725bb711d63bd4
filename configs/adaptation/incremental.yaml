incremental: true  # MAP after each utterance, in one pass
map_prior: 20.0  # frames that hold each mean where it was
