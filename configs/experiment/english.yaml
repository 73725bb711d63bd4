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
  louder: 6.0
model:
  gaussians: 24
  rank: 20
  best: 3
gradient:
  epochs: 20
  patience: 0
  batch_frames: 4608
quantization:
  scheme: auto
  bits: 6
search:
  beam: 12.0
