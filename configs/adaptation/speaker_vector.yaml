methods: [speaker_vector]  # a point in the speaker subspace of a full model that has one
supervised: false  # align to the transcripts, not to a first pass
max_seconds: 0.0  # of each speaker; 0 is all
confidence: 0.7  # frames with a lower posterior in that pass are left out
confidence_of: null  # whose posterior: state or phone; null is phone, or state with recipe=plain
rounds: 1  # of adapting and decoding again
passes: 3  # over the speaker's frames
