"""Short slices of `make soak`."""

import pytest

from soak.campaign import campaign
from soak.indefinite import Indefinite


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 8), marks=pytest.mark.slow)])
def test_random_problems_get_no_false_bound(seeds):
    counts, faults = campaign(seeds)
    assert not faults
    assert counts["checks"] > 200 * counts["problems"]
    assert counts["checks: gradient"] or len(seeds) == 1


@pytest.mark.slow
def test_nor_do_those_that_are_not_coercive():
    counts, faults = campaign(range(4), Indefinite)
    assert not faults and counts["checks: inf-sup"]
