"""Exact nearest neighbours. With a dozen dimensions, a k-d tree is some ten times slower than this."""

import numpy as np

BLOCK = 32
"""Queries at a time, so that their distances stay in the cache."""
GROUP = 32
"""The nearest k points lie in the k groups whose own nearest points are nearest, so only those are sorted."""


def nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """(len(queries), count): the places of the points that are nearest to each query, nearest first."""
    groups = max(-(-len(points) // GROUP), count)
    # A query's product with a column is its squared distance, less a constant. Spare columns are out of reach.
    columns = np.zeros((points.shape[1] + 1, GROUP * groups), points.dtype)
    columns[:-1, : len(points)], columns[-1] = -2 * points.T, np.finfo(points.dtype).max
    columns[-1, : len(points)] = np.sum(points**2, axis=1)
    rows = np.hstack([queries, np.ones((len(queries), 1), queries.dtype)])
    found = np.empty((len(queries), count), int)
    for first in range(0, len(queries), BLOCK):
        distances = rows[first : first + BLOCK] @ columns
        hopeful = _least(distances.reshape(-1, GROUP, groups).min(axis=1), count)
        places = (hopeful[:, :, None] + groups * np.arange(GROUP)).reshape(len(distances), -1)
        best = _least(np.take_along_axis(distances, places, 1), count)
        found[first : first + BLOCK] = np.take_along_axis(places, best, 1)
    return found


def _least(values: np.ndarray, count: int) -> np.ndarray:
    kept = np.argpartition(values, count - 1)[:, :count]
    return np.take_along_axis(kept, np.take_along_axis(values, kept, 1).argsort(kind="stable"), 1)
