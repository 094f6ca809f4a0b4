"""The interface of a method for a coercivity bound."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ....online.stability_bound import StabilityBound
from ...affine.terms import AffineTerm
from ..stability_problem import StabilityProblem
from .constraint_search import ConstraintSearch


class CoercivityInput(NamedTuple):
    """What every method for a coercivity bound is given.

    The sum to bound is ``problem.operator.merged_terms + stand_ins``.

    Attributes:
        problem: The problem.
        stand_ins: Terms whose sum is at most the interpolated part of the operator. There are none
            if nothing is interpolated.
        can_tabulate: Whether the operator's forms can be read for a table of coefficients.
        search: The search on the terms as they were split. It has the samples, and keeps the ranges
            that a method has proved before it failed.
        subject: What a refusal calls the problem.
    """

    problem: StabilityProblem
    stand_ins: list[AffineTerm]
    can_tabulate: bool
    search: ConstraintSearch
    subject: str


# A method is collective. It returns a bound only if that is positive at all of `search.samples`.
# Otherwise it returns None on all ranks, so that the next method gets its chance.
CoercivityMethod: TypeAlias = Callable[[CoercivityInput], StabilityBound | None]
