"""A short, seeded run of the fuzzer. `make fuzz` is the long one."""

from sbto_dist.lanes.flatten import RULES
from tests.lanes.fuzz.campaign import packs

SCALAR_RULES = RULES.keys() - {"walk", "shelve", "fetch", "routine"}
"""JAX cannot run those two; test_routines.py has them."""


def test_random_programs_use_every_rule_and_agree_with_jax():
    for tally in packs(seed=0):
        if tally.rules == SCALAR_RULES or tally.compared.total() > 400:
            break
    assert tally.faults == []
    assert tally.rules == SCALAR_RULES
    assert len(tally.compared) == 8, "each mode in each precision"
    assert tally.declined < 0.1 * tally.compared.total()
    assert tally.excused < 0.01 * tally.numbers
