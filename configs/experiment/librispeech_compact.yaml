# @package _global_
# The most accurate model of at most 95,000 parameters, its feature transform included.
defaults:
  - override /data: librispeech
  - override /model: compact

lda:
  dim: 40
gradient:
  epochs: 4
  learn_transform: true
  warp: 0.1
