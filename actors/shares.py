"""Cutting a buffer into runs of chunks, each of which is one call to a worker."""

import math

DEALT = (0.5, 0.6, 0.6, 1)
"""Of the chunks that are left, in each round. So a buffer of any size takes at most four calls for each worker."""
MOST_CALLS = 128
"""A call takes most of a millisecond of the driver's time. So many workers get fewer rounds, down to the last alone."""
SMALL = 2**15
"""The most bytes of a share's tasks that go with its call. A parcel takes a millisecond to put and to fetch."""


def shares_of(chunks: int, hands: int) -> tuple[range, ...]:
    """Each round deals one share to every worker. They shrink, so that a slow worker holds the others up little."""
    shares, first = [], 0
    for part in DEALT[-max(MOST_CALLS // hands, 1) :]:
        size = max(round(part * math.ceil((chunks - first) / hands)), 1)
        for _ in range(hands):
            shares.append(range(first, first := min(first + size, chunks)))
    return tuple(filter(None, shares))
