method: pruning  # each state sums only its best Gaussians
keep: 0  # how many; 0 is one
