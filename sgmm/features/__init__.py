"""From waveforms to the frames that models score."""
