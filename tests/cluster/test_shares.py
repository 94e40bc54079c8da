"""How a buffer is cut for the workers."""

import heapq

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from actors.shares import shares_of


@settings(derandomize=True)
@given(chunks=st.integers(1, 5000), hands=st.integers(1, 600))
def test_every_chunk_is_dealt_once_to_as_many_workers_as_can_be_in_a_bounded_number_of_calls(chunks, hands):
    shares = shares_of(chunks, hands)
    assert [chunk for share in shares for chunk in share] == list(range(chunks))
    assert all(shares) and len(shares) <= min(4 * hands, max(hands, 128))
    # Beyond 64 there is one round, in which a worker is left out if that ends it no later.
    assert len(shares) >= min(chunks, hands) or hands > 64
    assert max(map(len, shares)) <= -(-chunks // hands)


@pytest.mark.parametrize("paces", [(1, 1), (1, 1.3), (1.6, 1), (1, 1.1, 1.2, 1.5)])
def test_workers_of_unequal_speed_end_together(paces):
    """With one equal share each, a worker that is 1.6 times as slow would make the buffer take 30% longer."""
    chunks, free = 16 * len(paces), sorted((0.0, pace) for pace in paces)
    for share in shares_of(chunks, len(paces)):
        time, pace = free[0]
        heapq.heapreplace(free, (time + pace * len(share), pace))
    assert max(free)[0] <= 1.06 * chunks / sum(1 / pace for pace in paces)
