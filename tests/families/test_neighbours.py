"""Nearest neighbours, against all the distances."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sbto_dist.learning.family.neighbours import nearest


@pytest.mark.parametrize(
    ("stored", "asked", "count"), [(1, 3, 1), (13, 5, 13), (40, 0, 6), (417, 33, 13), (3000, 70, 128)]
)
def test_the_nearest_come_first_and_once_each(stored, asked, count):
    rng = np.random.default_rng(stored)
    points, queries = (rng.normal(size=(size, 5)).astype(np.float32) for size in (stored, asked))
    points[stored // 2 :: 7] = points[0]
    found, distances = nearest(points, queries, count), cdist(queries, points)
    np.testing.assert_allclose(
        np.take_along_axis(distances, found, 1), np.sort(distances)[:, :count], atol=1e-5
    )
    assert all(len(set(places)) == count for places in found)
