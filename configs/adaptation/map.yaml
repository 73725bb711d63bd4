methods: [map]
