defaults:
  - evaluate_schema
  - common
  - _self_
  - data: demo
  - adaptation: stored
  - selection: stored

recognizer: ???  # its folder, or its run's
rank: null  # cut a nested compact model to this rank first
tune: false  # choose the search's weight and penalty on dev
search:  # null is the recognizer's own
  lm_weight: null  # acoustic scores are divided by it
  insertion_penalty: null  # for each word
  beam: null  # in the graph's costs
  min_active: null  # states kept at each frame, whatever the beam
  max_active: null  # and the most
  pause_bonus: null  # added to the score of each frame of silence
