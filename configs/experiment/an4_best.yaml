# @package _global_
# The adapted system that did best on held-out AN4 speakers, with the search weights that it chose
# there, trained on all speakers as Kaldi's recipe is.
defaults:
  - override /data: an4
  - override /model: gmm
  - override /adaptation: cmllr

data:
  dev_fraction: 0
lda:
  dim: 40
sat: true
gradient:
  epochs: 4
adaptation:
  rounds: 2
  cmllr_prior: 100
tune: false
search:
  lm_weight: 19.1
  insertion_penalty: 2.0
