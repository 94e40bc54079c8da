"""The pipeline: propose, solve, verify, archive. Start at `ladder.py`."""
