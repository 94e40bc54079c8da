"""A short, seeded run of the fuzzer. `make fuzz` is the long one."""

from sbto_dist.lanes.flatten import RULES
from tests.lanes.fuzz.campaign import packs


def test_random_programs_use_every_rule_and_agree_with_jax():
    for tally in packs(seed=0):
        if tally.rules == RULES.keys() or tally.compared.total() > 400:
            break
    assert tally.faults == []
    assert tally.rules == RULES.keys()
    assert len(tally.compared) == 8, "each mode in each precision"
    assert tally.declined < 0.1 * tally.compared.total()
    assert tally.excused < 0.01 * tally.numbers
