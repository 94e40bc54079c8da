"""The settings of a process that computes for a run, be it an actor or the command itself."""

import os

from sbto_dist.cache_folder import cache_folder

ONE_THREAD = {"PJRT_NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
"""Sums in float32 depend on how they are split over threads, so equal samples need equal threads."""


def use_compilation_cache() -> None:
    """Share compiled programs between processes and runs, unless the user has set up JAX's cache."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        (cache_folder() / "xla").mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
