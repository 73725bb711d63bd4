# The SGMM of Povey et al.: full covariances, and substates.
defaults:
  - full_schema
  - _self_

states: 0  # above 0, a new tree of this size; 0 keeps the baseline's
gaussians: null  # shared; null is 256, or 64 with under 2.8 hours
rank: null  # of the subspace; null is 40, or 20
substates: null  # in all; null is three for each state, or two
top: 15  # Gaussians that a frame is scored with
init: alignments  # or ubm: what the first vectors are fitted to
prior_weight: 1.0  # of the priors on subspace and vectors; 0 is maximum likelihood
ubm_iterations: 4  # of the full UBM's EM
iterations: 25  # of the model's EM
realign_at: [5, 10, 15]  # iterations before which the speech is aligned again
realign_top: 5  # `top` while aligning
