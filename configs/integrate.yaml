defaults:
  - integrate_schema
  - common
  - _self_
  - data: null
  - adaptation: stored
  - selection: stored

data:
  name: ""  # Nothing is decoded unless a corpus is chosen.

recognizers: ???  # [DIR, DIR]
adapt_to: []  # recordings of one speaker, to pick the sources for
closest: 3  # sources that are kept for that speaker
mixtures: 16  # Gaussians a state
update: rapid  # or soft
start: merge  # or heaviest or random: Gaussians picked from one source
start_from: 0  # that source
iterations: 5  # of the update
samples: 256  # soft: points for each new Gaussian
weights: null  # of the sources; null is equal
tune: false  # choose the search's weight and penalty on dev
search:  # null is the recognizer's own
  lm_weight: null  # acoustic scores are divided by it
  insertion_penalty: null  # for each word
  beam: null  # in the graph's costs
  min_active: null  # states kept at each frame, whatever the beam
  max_active: null  # and the most
  pause_bonus: null  # added to the score of each frame of silence
