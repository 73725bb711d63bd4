methods: [cmllr, sva]  # a map of the frames, then maps of the state vectors
supervised: false  # align to the transcripts, not to a first pass
max_seconds: 0.0  # of each speaker; 0 is all
confidence: 0.7  # frames with a lower posterior in that pass are left out
confidence_of: null  # whose posterior: state or phone; null is phone, or state with recipe=plain
rounds: 1  # of adapting and decoding again
passes: 3  # over the speaker's frames
cmllr_passes: 0  # in place of those, for CMLLR; 0 is passes
cmllr_prior: 700.0  # frames that hold the map toward the identity
clusters: 4  # of state vectors, with a map each
solver: preconditioned  # or gradient, as in the paper, or autograd
sva_prior: 1000.0  # frames that hold the speaker's one map toward the identity
cluster_prior: 3000.0  # frames that hold each cluster's map to that; with 0, sva_prior holds each
