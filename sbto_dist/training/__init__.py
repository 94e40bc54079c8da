"""A run: its settings, the loop over epochs, checkpoints and the run folder."""
