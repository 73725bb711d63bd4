# @package _global_
data:
  name: librispeech
search:
  beam: 11.0
