"""Audio, transcripts, lexicons and language models: files in, plain objects out. No torch."""
