name: librispeech
root: null  # holds the subsets; with none, $SGMM_DATA or the cache
train: null  # subsets joined by +; with none, train-clean-5 or train-clean-100
dev: null  # with none, dev-clean
test: null  # with none, test-clean
lexicon: null  # with none, the official one
lm: null  # with none, the official pruned trigram
download: true  # into the cache, what is not on disk
