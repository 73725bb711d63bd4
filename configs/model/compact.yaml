# The simplified SGMM: shared diagonal Gaussians, moved by a vector for each state.
defaults:
  - compact_schema
  - _self_

states: 0  # above 0, a new tree of this size; 0 keeps the baseline's
gaussians: null  # shared. Here and below, null follows the recipe and the amount of speech
rank: null  # of the subspace
nested: false  # train every lower rank too, for `sgmm evaluate rank=...`
best: null  # weights that a state keeps
dim: null  # of an LDA+MLLT of its own; 0 reads the baseline's frames
mass: null  # keep this share of each state's weight, in place of `best`
pooled: true  # `best` is an average, and states with more frames keep more
procedure: refined  # or paper: Algorithm 1 and one step for the weights
ubm_iterations: 20  # of the UBM's EM
subspace_iterations: 10  # of Algorithm 1
iterations: 20  # of the refined procedure's EM
realign_at: []  # iterations before which the speech is aligned again
max_parameters: 0  # a larger model is refused before it is trained; 0 is no limit
init_frames: 100.0  # with `init`, the frames that hold each shared Gaussian where it was
