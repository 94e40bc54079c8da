"""Measurements, each run as `python -m benchmarks.NAME`. Importing this pins JAX to one thread."""

import os

from actors.process import ONE_THREAD

os.environ.update(ONE_THREAD)
