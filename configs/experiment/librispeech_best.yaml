# @package _global_
# The lowest WER from cepstra: a speaker-adaptively trained full SGMM, with thorough adaptation.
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
