"""The steps of a run. Each is cached by what it depends on."""
