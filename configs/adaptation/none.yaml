methods: []  # The model is used as it is.
