# @package _global_
# The lowest WER at any size: a speaker-adaptively trained full SGMM, with CMLLR and then SVA.
defaults:
  - override /data: librispeech
  - override /model: full
  - override /adaptation: cmllr_sva

lda:
  dim: 40
sat: true
model:
  iterations: 16
  realign_at: [10]
adaptation:
  rounds: 2
