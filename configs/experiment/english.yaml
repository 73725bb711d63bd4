# @package _global_
# The recognizer that ships. Give data.root, laid out as in docs/english.md.
defaults:
  - override /data: english
  - override /model: compact

robust: true
baseline:
  states: 2000
  gaussians: 16000
  iterations: 24
  realign_at: [8, 16]
  monophone_utterances: 2500
network:
  epochs: 20
  learning_rate: 0.008
  noises: ${data.root}/ESC-10
model:
  gaussians: 40
  rank: 24
  best: 5
gradient:
  epochs: 8
  batch_frames: 4608
search:
  beam: 12.0
