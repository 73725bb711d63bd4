methods: [speaker_vector]
