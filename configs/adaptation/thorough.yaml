# The lowest WER for a full or compact model, from some minutes of each speaker.
methods: [cmllr, sva, offsets]  # of the frames, the state vectors, and the shared Gaussians
rounds: 3  # of adapting and decoding again
passes: 2  # over the speaker's frames
cmllr_passes: 8  # in place of those, for CMLLR
map_prior: 30.0  # frames that hold each shared Gaussian where it was
