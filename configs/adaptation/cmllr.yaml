methods: [cmllr]
