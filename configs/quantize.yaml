defaults:
  - quantize_schema
  - common
  - _self_
  - data: null
  - adaptation: stored
  - selection: stored

data:
  name: ""  # Nothing is decoded unless a corpus is chosen.

recognizer: ???  # its folder, or its run's
rank: null  # cut a nested compact model to this rank first
scheme: 5m3v  # or 3m1v, multi or auto
bytes: 0  # auto: the most that the model's file may take
bits: 0.0  # auto, in place of bytes: the average for each parameter
scoring: matrix  # or table
feature_bits: 0  # 0 leaves the features as they are
high: null  # multi: dimensions at the high rate; null chooses them
dropped: null  # multi: dimensions with no bits; null chooses them
tune: false  # choose the search's weight and penalty on dev
search:  # null is the recognizer's own
  lm_weight: null  # acoustic scores are divided by it
  insertion_penalty: null  # for each word
  beam: null  # in the graph's costs
  min_active: null  # states kept at each frame, whatever the beam
  max_active: null  # and the most
  pause_bonus: null  # added to the score of each frame of silence
