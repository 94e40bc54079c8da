"""Chunks of a family's queries, answered by a pool of workers."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from actors.parcels import Parcel
from actors.placement import Placement
from actors.pool import Pool, Work
from actors.workers import Call
from sbto_dist.config import Config
from sbto_dist.learn.family.setup import FamilySetup
from sbto_dist.learn.loop import Progress
from sbto_dist.runs.recipe import Recipe
from sbto_dist.sampler.networks import Parameters


def answer_on_workers(
    recipe: Recipe,
    config: Config,
    environment: Mapping[str, str],
    setup: FamilySetup,
    parameters: Parameters,
    chunks: Sequence[np.ndarray],
    keywords: dict[str, Any],
    progress: Progress,
) -> list[Any]:
    placement = Placement(
        replace(config, cluster=replace(config.cluster, gpu_workers=0)), environment, progress.warn
    )
    with closing(Pool(recipe, placement)) as pool:
        pool.share(setup)
        shared = Parcel.of(parameters)
        return pool.map(
            [Work(Call("answer", (shared, chunk, keywords))) for chunk in chunks], progress.advance
        )
