# What the keys of `sgmm train` become where they are left null. sgmm/recipes/plan.py says which
# parts apply to a run. A part wins over those above it, and `sized` follows the amount of speech,
# by sgmm/recipes/sizes.py.

plain:  # as the papers train
  always:
    features.deltas: 2
    features.normalize: speaker
    baseline.word_position: false
    baseline.count_pronunciations: false
    baseline.sat_rounds: 0
    gradient.epochs: 0.0
    gradient.learning_rate: 0.015
    gradient.learn_transform: false
    gradient.context: 0
    gradient.warp: 0.0
    network.epochs: 0.0
    search.lm_weight: 12.0
    search.beam: 13.0
    search.pause_bonus: 0.0
    adaptation.confidence_of: state
  compact:
    model.dim: 0
    model.rank: 16
    model.best: 12
  librispeech:
    search.beam: 11.0  # narrower, for a large vocabulary
  robust:
    network.epochs: 16.0
    gradient.warp: 0.15
    search.pause_bonus: 6.0  # Having learned to find speech under noise, it also imagines some.
  encoder:  # It has seen a frame's neighbours, and has evened out the channel.
    features.deltas: 0
    features.normalize: none

best:  # over the plain recipe
  always:
    baseline.states: sized
    baseline.word_position: true
    baseline.count_pronunciations: true
    adaptation.confidence_of: phone  # Most doubt about a state is about a boundary or a neighbour.
  sat:
    baseline.sat_rounds: 5
  encoder:
    search.lm_weight: 24.0  # Its frames repeat each other's evidence more than cepstra do.
  compact:
    model.gaussians: sized
    model.rank: sized
    model.best: sized
  projection:
    model.dim: sized
  gradient:
    gradient.epochs: sized
  full_gradient:  # A full SGMM fits its training speech closely already.
    gradient.learning_rate: 0.005
  learned_transform:
    gradient.learn_transform: true
  wider_transform:
    gradient.context: sized
  warp:
    gradient.warp: 0.1
  robust:
    network.epochs: sized

quick:  # the most that these may be with quick=true, so that a recipe's whole path runs in seconds
  adaptation.cmllr_passes: 1
  adaptation.passes: 1
  adaptation.rounds: 1
  aware_epochs: 0.1
  baseline.gaussians: 300
  baseline.iterations: 3
  baseline.monophone_gaussians: 300
  baseline.monophone_iterations: 8
  baseline.sat_rounds: 1
  baseline.selector_gaussians: 300
  gradient.checks: 1
  gradient.epochs: 0.1
  model.audio_iterations: 3
  model.best: 4
  model.codebook_iterations: 3
  model.gaussians: 8
  model.iterations: 3
  model.mixtures: 4
  model.rank: 4
  model.source_mixtures: 4
  model.subspace_iterations: 3
  model.substates: 300
  model.training.epochs: 0.1
  model.training.mmi_epochs: 0.1
  model.ubm_iterations: 3
  network.epochs: 0.1
  network.layers: 2
  network.width: 32
  search.max_active: 300
  search.pause_bonus: 0.0
  selection.codewords: 8
  selection.mixtures: 4

unsized:  # of a model that nothing above has sized, from under and over 2.8 hours of speech
  compact:
    model.gaussians: [32, 64]
  full:
    model.gaussians: [64, 256]
    model.rank: [20, 40]
