"""Coefficients that are given material by material, and an integrand in each material.

`nlrom.piecewise` makes such a coefficient as a tree of conditionals on a `MaterialMarker`. With
the marker's value put in, any function of the coefficient is a function of one material's value,
and so splits exactly. For ``kappa = piecewise(msh, tags, {1: k, 2: c})``, the integrand
``u * v / kappa`` has the two cases ``u * v / k`` and ``u * v / c``.

On an interior facet the two sides have a marker each, and a case is a pair of materials.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from ..environment import COMPLEX_BUILD
from .cases import Case, both_hold, entangling_parts
from .inspection import has_parameters
from .substitution import substitute, without_restriction, zero_like

# Takes an integral, or None for all cells, and some markers, perhaps restricted. Returns the values
# (combinations, markers) that the markers take together on that domain. It is collective.
Combinations: TypeAlias = Callable[[ufl.Integral | None, list[uc.Expr]], np.ndarray]


class MaterialMarker(fem.Function):
    """A piecewise constant Function that numbers the materials from zero.

    Args:
        V: A space of piecewise constants.
        combinations: Finds which materials occur together. The marker carries this callback, since
            nothing in this package communicates.
    """

    def __init__(self, V: fem.FunctionSpace, combinations: Combinations) -> None:
        super().__init__(V, name="material")
        self.combinations = combinations


def select_by_material(marker: MaterialMarker, values: Sequence[uc.Expr]) -> uc.Expr:
    """Return the expression that is ``values[i]`` where ``marker`` is i, as a binary search."""
    material = ufl.real(marker) if COMPLEX_BUILD else marker

    def select_among(start: int, stop: int) -> uc.Expr:
        if stop - start == 1:
            return values[start]
        middle = (start + stop) // 2
        is_in_lower_half = ufl.lt(material, middle - 0.5)
        return ufl.conditional(
            is_in_lower_half, select_among(start, middle), select_among(middle, stop)
        )

    if len(values) == 1:  # The marker stays in it, so that a plain number still knows its mesh.
        return ufl.conditional(ufl.lt(material, 0.5), values[0], zero_like(values[0]))
    return select_among(0, len(values))


def split_by_material(integral: ufl.Integral | None, integrand: uc.Expr) -> list[Case]:
    """Return ``integrand`` in each combination of materials on a domain. Collective.

    The domain is that of ``integral``, or all cells for None. Combinations that give the same
    expression share a case. So materials without a parameter stay together, where they can.
    """
    markers = _markers_in(integrand)
    if not markers or not has_parameters(integrand):
        return [Case(None, integrand)]
    fixed_conditionals = [
        node
        for node in unique_pre_traversal(integrand)
        if isinstance(node, uc.Conditional) and not has_parameters(node)
    ]
    combinations_by_integrand: dict[uc.Expr, list[np.ndarray]] = {}
    for combination in without_restriction(markers[0]).combinations(integral, markers):
        numbers = {marker: ufl.as_ufl(float(i)) for marker, i in zip(markers, combination)}
        in_materials = _with_markers_replaced(integrand, numbers, fixed_conditionals)
        combinations_by_integrand.setdefault(in_materials, []).append(combination)

    if len(combinations_by_integrand) == 1:
        (everywhere,) = combinations_by_integrand
        return [Case(None, everywhere)]
    return [
        Case(_where_markers_match(markers, combinations), in_materials)
        for in_materials, combinations in combinations_by_integrand.items()
    ]


def _markers_in(expression: uc.Expr) -> list[uc.Expr]:
    """List the markers in ``expression``, with their restrictions if they have any."""
    markers = [
        node
        for node in unique_pre_traversal(expression)
        if isinstance(without_restriction(node), MaterialMarker)
    ]
    restricted = [marker for marker in markers if isinstance(marker, uc.Restricted)]
    return restricted or markers


def _with_markers_replaced(
    integrand: uc.Expr, numbers: dict[uc.Expr, uc.Expr], fixed_conditionals: list[uc.Expr]
) -> uc.Expr:
    """Return ``integrand`` with ``numbers`` in place of the markers.

    The ``fixed_conditionals`` have no parameter. They keep their markers, unless that would leave
    a marker entangled with a parameter.
    """
    protected = {node: node for node in fixed_conditionals}
    try:
        replaced = substitute(integrand, protected | numbers)
        if any(_markers_in(part) for part in entangling_parts(replaced)):
            return substitute(integrand, dict(numbers))
        return replaced
    except (ValueError, ArithmeticError):  # It is undefined here, as assembly will report.
        return integrand


def _where_markers_match(markers: list[uc.Expr], combinations: list[np.ndarray]) -> uc.Condition:
    """Return the condition that the ``markers`` have the values of one of the ``combinations``.

    The values are Constants, so that one compiled kernel serves all materials of the same kind.
    """
    if len(combinations) > 1:
        middle = len(combinations) // 2
        return ufl.Or(
            _where_markers_match(markers, combinations[:middle]),
            _where_markers_match(markers, combinations[middle:]),
        )
    msh = without_restriction(markers[0]).function_space.mesh
    condition = None
    for marker, number in zip(markers, combinations[0]):
        is_equal = ufl.eq(marker, fem.Constant(msh, default_scalar_type(number)))
        condition = both_hold(condition, is_equal)
    return condition
