"""Training, as a loop of its own that calls the pipeline. Start at `run.py`. Nothing here handles a file."""
