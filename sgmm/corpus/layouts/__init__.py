"""How each kind of corpus lays out its recordings and transcripts."""
