# One GMM from several, which are first trained from audio.
defaults:
  - integrated_schema
  - _self_

sources: gender  # or speaker or all; audio trains the final size directly
source_mixtures: 16  # Gaussians a state, in each source
tree: monophone  # or baseline
speakers: []  # train on these alone; empty is all
audio_iterations: 20  # of each training from audio
realign_at: [10, 16]  # iterations before which the speech is aligned again
mixtures: 16  # Gaussians a state
update: rapid  # or soft
start: merge  # or heaviest or random: Gaussians picked from one source
start_from: 0  # that source
iterations: 5  # of the update
samples: 256  # soft: points for each new Gaussian
weights: null  # of the sources; null is equal
