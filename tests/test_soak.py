"""Short slices of `make soak`."""

import pytest

from soak.campaign import campaign
from soak.coupled import Coupled
from soak.indefinite import Indefinite
from soak.transient import Parabolic

pytestmark = pytest.mark.slow


def test_random_problems_get_no_false_bound():
    counts, faults = campaign(range(8))
    assert not faults
    assert counts["checks"] > 200 * counts["problems"] and counts["checks: gradient"]


def test_nor_do_those_that_are_not_coercive():
    counts, faults = campaign(range(4), Indefinite)
    assert not faults and counts["checks: inf-sup"]


def test_nor_do_transients():
    counts, faults = campaign([*range(5), 58], Parabolic)
    assert not faults and counts["checks: trajectory"] > 40


def test_coupled_fields_have_the_same_answers_in_other_units():
    counts, faults = campaign(range(12), Coupled)
    assert not faults and counts["checks: bound alike"] == 12
