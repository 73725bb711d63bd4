"""Readers of single files: audio, text, lexicons, language models and matrices."""
