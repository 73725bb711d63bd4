name: demo
size: 1.0  # scales its length and, below 1, its voices and words
