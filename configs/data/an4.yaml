name: an4
root: null  # the corpus or its parent; with none, $SGMM_DATA or the cache
download: true  # into the cache, if it is not on disk
dev_fraction: 0.1  # share of the training speakers held out for dev
