stored: true  # as the recognizer adapts in `transcribe`, if it does, but for the keys that are given
