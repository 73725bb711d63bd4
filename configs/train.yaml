defaults:
  - train_schema
  - common
  - _self_
  - model: compact
  - data: demo
  - adaptation: none
  - selection: none
  - experiment: null

recipe: best  # or plain: as the papers train. recipes.yaml gives the keys that are null their values
quick: false  # cap every size and count, to try a recipe out
alignments: false  # train on all of the corpus, score none, and write TextGrids in alignments/
variants: []  # one run for each line of overrides
plots: []  # results to plot the variants' WER against

features:
  kind: mfcc  # or plp, encoder or custom
  encoder: null  # a Hugging Face name or a folder; see docs/encoders.md
  layer: null  # of the encoder, from 1; null is its family's usual one
  components: 128  # principal ones of that layer that are kept
  upsample: 2  # frames for each of the encoder's: 1 or 2
  bfloat16: false  # run the encoder so, where the hardware has it
  _target_: null  # custom: your extractor, as module.Class
  options: {}  # custom: each +features.KEY=VALUE ends up here
  sample_rate: 16000  # other audio is resampled
  cepstra: 13  # in a frame
  mel_bins: 23  # that they are made from
  deltas: null  # orders; null is 2, or 0 with an encoder
  normalize: null  # whose mean is removed; null is speaker, or none with an encoder
  normalize_variance: false  # scale to unit variance too
  extend_band: true  # estimate the mel bins that narrow audio leaves empty
  denoise: false  # take steady noise out of the mel energies
robust: false  # learn a front end, on speech that is degraded afresh in every pass
speeds: []  # train on copies too, at these speeds, such as [0.9, 1.1]

baseline:
  states: null  # null follows the amount of speech
  gaussians: null  # null is one for each 1.26 s, and fewer beyond five hours
  iterations: 35  # of the triphones' EM
  realign_at: [10, 20, 30]  # iterations before which the speech is aligned again
  monophone_gaussians: 1000  # in all
  monophone_iterations: 40  # of their EM
  monophone_utterances: 500  # the shortest, which a flat start fits best
  selector_gaussians: 1000  # of the monophones that are kept for selection=gms
  leave_out_misfits: false  # train again without transcripts that fit their audio badly
  word_position: null  # trees may ask where in its word a phone is
  count_pronunciations: null  # weigh variants and pauses as the alignments have them
  sat_rounds: null  # of speakers' transforms while the model is small; 0 is two, when it is grown
lda:
  dim: null  # above 0, LDA+MLLT to this many dimensions replaces the deltas; null is 0, or 40 with an encoder
  context: null  # frames on each side; null is 3, or fewer for wide features
sat: false  # speaker adaptive training

init: null  # a recognizer whose shared Gaussians and subspace the model starts from
train_minutes: 0.0  # use only so much of the training speech; 0 is all

gradient:
  epochs: null  # 0 is no gradient training
  learning_rate: null  # of Adam, in each parameter's own unit
  weight_decay: 0.0  # toward the model that training starts from
  cross_entropy: 0.25  # its weight in the loss
  mmi: 1.0  # likewise
  frame_scale: 0.4  # multiplies scores in cross-entropy
  acoustic_scale: 0.4  # multiplies them in MMI
  stride: 3  # a pass scores one frame in so many
  boost: 0.2  # the margin that MMI asks for at each frame
  tolerance: 1  # scored frames by which MMI lets a boundary move
  phone_history: false  # whether a node of MMI's graph knows the phone before its own
  batch_frames: 3072  # scored in a step
  chunk_frames: 24  # of MMI's sequences
  learn_transform: null  # train the feature transform too
  context: null  # frames on each side that it then reads; 0 is lda.context
  warp: null  # the most, as a logarithm, by which a chunk's frequencies are scaled
  checks: 10  # how often in all it is measured on dev and saved
  patience: 3  # checks in a row that are worse on dev, which end it; 0 is never
  dev_frames: 100000  # that a check covers
teacher: null  # a recognizer that labels data.untranscribed; with none, one is trained
least_confidence: 0.5  # of a model-labelled word that is trained on

network:  # of robust=true
  epochs: null  # under a softmax, before the model is trained; gradient.epochs then trains both
  layers: 8  # of which the first five look ahead
  width: 192  # of each
  dim: 40  # of the frames that it gives
  learning_rate: 0.01  # the highest
  noises: null  # a folder of recordings to mix into the speech
  louder: 0.0  # dB more noise, once the network is trained with the model

quantization:
  scheme: none  # or 5m3v, 3m1v, multi or auto
  bytes: 0  # auto: the most that the model's file may take
  bits: 0.0  # auto, in place of bytes: the average for each parameter
  scoring: matrix  # or table
  feature_bits: 0  # 0 leaves the features as they are
  high: null  # multi: dimensions at the high rate; null chooses them
  dropped: null  # multi: dimensions with no bits; null chooses them
aware_epochs: 0.0  # of quantization-aware training

tune: true  # choose the search's weight and penalty on dev
search:
  lm_weight: null  # acoustic scores are divided by it
  insertion_penalty: 0.0  # for each word
  beam: null  # in the graph's costs
  min_active: 200  # states kept at each frame, whatever the beam
  max_active: 2500  # and the most
  pause_bonus: null  # added to the score of each frame of silence
