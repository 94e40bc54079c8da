"""All reading and writing: config files, the run folder, checkpoints and export."""
