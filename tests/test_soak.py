"""A short slice of `make soak`."""

from soak.campaign import campaign


def test_random_problems_get_no_false_bound():
    counts, faults = campaign(range(12))
    assert not faults
    assert counts["checks"] > 2000 and counts["checks: gradient"] > 5
