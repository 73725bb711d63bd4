# Phonetic tied mixtures: a codebook for each phone and state position.
defaults:
  - tied_schema
  - _self_

states: 0  # above 0, a new tree of this size; 0 keeps the baseline's
gaussians: 64  # in a codebook, on average
codebook_iterations: 16  # that grow the codebooks
iterations: 12  # with weights for each state
realign_at: []  # iterations before which the speech is aligned again
