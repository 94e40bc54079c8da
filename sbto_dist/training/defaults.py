"""The defaults that depend on what is sampled and how it is finished. Built-in tasks have their own."""

from typing import Any

from sbto_dist.sampler.config import BALANCED

PROBLEM_BY_FINISH = {"polish": {"epochs": 60, "sampler": BALANCED}}
"""Before the polish, the sampler need only find the basins, and keep them."""

TARGET_DEFAULTS: dict[str, Any] = {
    "temperature": 1.0,
    "finish": "refine",
    "sampler": {
        "chunks": 2,
        "chunk_size": 128,
        "steps": 100,
        "noise": 3.0,
        "final_noise": 0.45,
        "starts": 1024,
        "source_width": 2.0,
        "initial_temperature_ratio": 4.0,
        "annealing": 0.1,
        "bootstrap": 0.1,
        "updates": 32,
        "batch_size": 1024,
        "learning_rate": 2e-3,
        "width": 128,
        "depth": 3,
        "gated": True,
    },
}
"""A `Target` is small and its law is the answer, so it gets more paths and finer steps."""
TARGET_BY_FINISH = {"none": {"epochs": 180}, "refine": {"epochs": 40}, "polish": {"epochs": 40}}

FAMILY_DEFAULTS: dict[str, Any] = {
    "epochs": 300,
    "samples": 32,
    "overlap": True,
    "checkpoint": {"epochs": 50},
}
"""The samples of a family's run are the plans for one query, for its picture."""
