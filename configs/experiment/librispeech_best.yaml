# @package _global_
# The lowest WER at any size: a speaker-adaptively trained full SGMM with a network beside it, and
# thorough adaptation. With network.epochs=0 it is the SGMM alone.
defaults:
  - override /data: librispeech
  - override /model: full
  - override /adaptation: thorough

lda:
  dim: 40
sat: true
model:
  states: 2400
  substates: 6000
  iterations: 16
  realign_at: [10]
network:
  epochs: 4
