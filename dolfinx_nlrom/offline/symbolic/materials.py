"""Coefficients that are given material by material, and an integrand in each material.

Such a coefficient is a tree of conditionals on a `MaterialMarker`. With the marker's value put in, any
function of it is a function of one material's value, and so splits exactly.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from ..environment import COMPLEX_BUILD
from .cases import Case, entangling, substituted, without_restriction
from .translation import has_parameters
from .user_values import zero_like

# Gives the values (combinations, markers) that some markers, perhaps restricted, take together on
# the domain of an integral, or on all cells for None. It is collective.
Combinations: TypeAlias = Callable[[ufl.Integral | None, list[uc.Expr]], np.ndarray]


class MaterialMarker(fem.Function):
    """A piecewise constant Function on ``V`` that numbers the materials from zero."""

    def __init__(self, V: fem.FunctionSpace, combinations: Combinations) -> None:
        super().__init__(V, name="material")
        self.combinations = combinations


def select_by_material(marker: MaterialMarker, values: Sequence[uc.Expr]) -> uc.Expr:
    """The expression that is ``values[i]`` where ``marker`` is i."""
    number = ufl.real(marker) if COMPLEX_BUILD else marker

    def among(first: int, end: int) -> uc.Expr:
        if end - first == 1:
            return values[first]
        middle = (first + end) // 2
        return ufl.conditional(
            ufl.lt(number, middle - 0.5), among(first, middle), among(middle, end)
        )

    if len(values) == 1:  # The marker stays in it, so that a plain number still knows its mesh.
        return ufl.conditional(ufl.lt(number, 0.5), values[0], zero_like(values[0]))
    return among(0, len(values))


def by_material(integral: ufl.Integral | None, integrand: uc.Expr) -> list[Case]:
    """The ``integrand`` in each combination of materials that ``integral`` meets. Collective.

    Materials without a parameter stay together in one case, where they can.
    """
    markers = _markers(integrand)
    if not markers or not has_parameters(integrand):
        return [Case(None, integrand)]
    fixed = {
        node: node
        for node in unique_pre_traversal(integrand)
        if isinstance(node, uc.Conditional) and not has_parameters(node)
    }
    rows_by_integrand: dict[uc.Expr, list[np.ndarray]] = {}
    for row in without_restriction(markers[0]).combinations(integral, markers):
        numbers = {marker: ufl.as_ufl(float(number)) for marker, number in zip(markers, row)}
        try:
            case = substituted(integrand, fixed | numbers)
            if any(map(_markers, entangling(case))):
                case = substituted(integrand, dict(numbers))
        except (ValueError, ArithmeticError):  # It is undefined here, as assembly will report.
            case = integrand
        rows_by_integrand.setdefault(case, []).append(row)
    if len(rows_by_integrand) == 1:
        return [Case(None, case) for case in rows_by_integrand]
    return [Case(_where(markers, rows), case) for case, rows in rows_by_integrand.items()]


def _markers(expression: uc.Expr) -> list[uc.Expr]:
    """The markers in ``expression``, with their restrictions if they have any."""
    markers = [
        n
        for n in unique_pre_traversal(expression)
        if isinstance(without_restriction(n), MaterialMarker)
    ]
    return [marker for marker in markers if isinstance(marker, uc.Restricted)] or markers


def _where(markers: list[uc.Expr], rows: list[np.ndarray]) -> uc.Condition:
    """The condition that the ``markers`` have the values in one of ``rows``.

    The values are Constants, so that one compiled kernel serves all materials of the same kind.
    """
    if len(rows) > 1:
        middle = len(rows) // 2
        return ufl.Or(_where(markers, rows[:middle]), _where(markers, rows[middle:]))
    msh, condition = without_restriction(markers[0]).function_space.mesh, None
    for marker, number in zip(markers, rows[0]):
        equal = ufl.eq(marker, fem.Constant(msh, default_scalar_type(number)))
        condition = equal if condition is None else ufl.And(condition, equal)
    return condition
