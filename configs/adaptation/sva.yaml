methods: [sva]
