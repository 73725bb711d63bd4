methods: [cmllr, sva]
