# @package _global_
# librispeech_compact in an acoustic model file of at most 100,000 bytes.
defaults:
  - librispeech_compact
  - _self_

quantization:
  scheme: auto
  bytes: 100000
