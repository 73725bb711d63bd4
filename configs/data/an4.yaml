name: an4
