"""How often a cloud has lately been in each place, on grids of several sizes at once."""

import numpy as np

CELLS = np.array([3.0, 6.0, 12.0, 24.0])
"""Their sides, in strides. Fine grids lead through gaps; coarse ones still tell places apart in many dimensions."""
SLOTS = 65521
"""A prime. Cells are hashed, so a grid needs no bounds."""
MEMORY = 0.9
"""What is left of a visit after a stride."""


class Occupancy:
    def __init__(
        self, units: np.ndarray, angles: np.ndarray, counted: np.ndarray, rng: np.random.Generator
    ) -> None:
        """`units` are how far each state moves in a stride. The grids are shifted at random."""
        self._angles = angles
        self._per_stride = np.divide(1, units, np.zeros(len(units)), where=units > 0)
        self._per_cell = counted * self._per_stride / CELLS[:, None]
        self._shifts = rng.random((len(CELLS), len(units), 1))
        self._hashes = rng.integers(1, 2**22, (len(CELLS), 1, len(units))).astype(float)
        self._counts, self._worth = np.zeros(len(CELLS) * SLOTS), 1.0

    def add(self, states: np.ndarray, origins: np.ndarray | None = None) -> np.ndarray:
        """Count these particles (n, B), and return weights for them that favour rare places.

        Given the `origins` of their strides, a cell's weight goes mostly to its slowest particles.
        """
        places = states.copy()
        places[self._angles] %= 2 * np.pi
        cells = (self._hashes @ np.floor(places * self._per_cell[:, :, None] + self._shifts))[:, 0]
        slots = cells.astype(np.int64) % SLOTS + SLOTS * np.arange(len(CELLS))[:, None]
        self._worth /= MEMORY
        np.add.at(self._counts, slots.ravel(), self._worth)
        weights = np.prod(self._worth / self._counts[slots], axis=0) ** (1 / len(CELLS))
        if origins is not None:
            speeds = np.linalg.norm((states - origins) * self._per_stride[:, None], axis=0)
            liking = np.exp(np.maximum(speeds.min() - speeds, -200))
            _, cell, crowd = np.unique(slots[0], return_inverse=True, return_counts=True)
            weights *= liking * (crowd / np.bincount(cell, liking))[cell]
        return weights
