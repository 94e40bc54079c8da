"""The settings of a process that computes for a run, be it an actor or the command itself."""

ONE_THREAD = {"PJRT_NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
"""Sums in float32 depend on how they are split over threads, so equal samples need equal threads."""
PRIVATE = "SBTO_PRIVATE_RAY"
"""It is in the actors' environment if the command started their Ray, which then cannot grow."""
