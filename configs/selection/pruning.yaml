method: pruning
