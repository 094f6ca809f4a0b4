"""A short slice of `make soak`."""

from mpi4py import MPI

from soak.campaign import campaign
from soak.indefinite import Indefinite


def test_random_problems_get_no_false_bound():
    counts, faults = campaign(range(8 if MPI.COMM_WORLD.size == 1 else 4))
    assert not faults
    assert counts["checks"] > 200 * counts["problems"] and counts["checks: gradient"]


def test_nor_do_those_that_are_not_coercive():
    counts, faults = campaign(range(2), Indefinite)
    assert not faults and counts["checks: inf-sup"]
