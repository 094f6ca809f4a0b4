"""Integrands whose parameters are entangled only with quantities that take a few values.

Examples are a marker Function inside a quotient, and the normal of a straight boundary inside the
root that gives its mapped length. With each value put in, the integrand splits exactly.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from .translation import has_parameters, varies_in_space

MOST_CASES = 32
# Values that differ by less than this share of their `distance_scales` are one case.
SAME_CASE_DISTANCE = 1e-9
_NONLINEAR = (uc.Power, uc.MathFunction, uc.Atan2, uc.Abs, uc.MinValue, uc.MaxValue, uc.Condition)

# Gives the distinct values (cases, components) of some quantities on an integral's domain, or None.
Values: TypeAlias = Callable[[ufl.Integral, list[uc.Expr]], np.ndarray | None]


class Case(NamedTuple):
    """The ``integrand`` ``where`` a condition holds, which is None for everywhere."""

    where: uc.Condition | None
    integrand: uc.Expr


def cases(integral: ufl.Integral, integrand: uc.Expr, values: Values) -> list[Case]:
    """One case for each region and each value of the entangled quantities. Collective, through
    ``values``."""
    try:
        regions = list(itertools.islice(_regions(Case(None, integrand)), MOST_CASES + 1))
    except (ValueError, ArithmeticError):  # A combination of branches that cannot occur.
        regions = []
    return [
        Case(both(region.where, case.where), case.integrand)
        for region in (regions if 0 < len(regions) <= MOST_CASES else [Case(None, integrand)])
        for case in _by_value(integral, region.integrand, values)
    ]


def both(first: uc.Condition | None, second: uc.Condition | None) -> uc.Condition | None:
    """The condition that both hold. None holds everywhere."""
    return second if first is None else first if second is None else ufl.And(first, second)


def entangling(integrand: uc.Expr) -> Iterator[uc.Expr]:
    """The denominators and the nonlinear functions that have a parameter."""
    for node in unique_pre_traversal(integrand):
        inner = node.ufl_operands[1] if isinstance(node, uc.Division) else node
        if isinstance(node, (uc.Division, *_NONLINEAR)) and has_parameters(inner):
            yield inner


def _regions(case: Case) -> Iterator[Case]:
    """Branch on each condition on x that selects a tensor of parameters which is then inverted.

    Multiplied out, the branches of its entries would make thousands of products that vanish.
    """
    for inner in entangling(case.integrand):
        counts: Counter[uc.Expr] = Counter()
        for node in unique_pre_traversal(inner):
            if isinstance(node, uc.Conditional) and has_parameters(node):
                counts[node.ufl_operands[0]] += 1 + bool(node.ufl_shape)
        for condition, count in counts.items():
            if count > 1 and not has_parameters(condition):
                for branch, where in ((1, condition), (2, ufl.Not(condition))):
                    integrand = assuming(case.integrand, condition, branch, {})
                    yield from _regions(Case(both(case.where, where), integrand))
                return
    yield case


def assuming(
    node: uc.Expr, condition: uc.Expr, branch: int, memo: dict[uc.Expr, uc.Expr]
) -> uc.Expr:
    """``node`` where each conditional on ``condition`` takes its operand ``branch``."""
    if node._ufl_is_terminal_:
        return node
    if node not in memo:
        if isinstance(node, uc.Conditional) and node.ufl_operands[0] == condition:
            memo[node] = assuming(node.ufl_operands[branch], condition, branch, memo)
        else:
            operands = (assuming(o, condition, branch, memo) for o in node.ufl_operands)
            memo[node] = node._ufl_expr_reconstruct_(*operands)
    return memo[node]


def _by_value(integral: ufl.Integral, integrand: uc.Expr, values: Values) -> list[Case]:
    steps = (step for inner in entangling(integrand) for step in _steps(inner, set()) or ())
    quantities = dict.fromkeys(steps)
    table = values(integral, list(quantities)) if quantities else None
    if table is None:
        return [Case(None, integrand)]
    ends, result = np.cumsum([int(np.prod(q.ufl_shape)) for q in quantities])[:-1], []
    parts = [abs(part) for part in np.split(table, ends, axis=1)]
    ranges = [(part[part > 0].min(initial=np.inf), part.max(initial=0)) for part in parts]
    for row in table:
        known, distance = {}, 0
        for quantity, part, sizes in zip(quantities, np.split(row, ends), ranges):
            numbers = part.reshape(quantity.ufl_shape)
            scales = distance_scales(quantity, numbers, *map(float, sizes))
            known[quantity] = (
                ufl.as_tensor(numbers.tolist()) if numbers.ndim else ufl.as_ufl(float(numbers))
            )
            for i in np.ndindex(numbers.shape):
                difference = (quantity[i] if i else quantity) - float(numbers[i])
                distance += abs(difference) / float(scales[i])
        where = ufl.lt(distance, SAME_CASE_DISTANCE) if len(table) > 1 else None
        try:
            result.append(Case(where, substituted(integrand, known)))
        except (ValueError, ArithmeticError):  # A branch that other cases take is undefined here.
            return [Case(None, integrand)]
    return result


def distance_scales(quantity: uc.Expr, values: np.ndarray, least: float, most: float) -> np.ndarray:
    """What a difference from each of the ``values`` of ``quantity`` is measured against.

    Its absolute values that are not zero lie between ``least`` and ``most``. A Function's are
    exact, so each is its own yardstick, and a metal does not make two insulators look alike.
    Geometry has the rounding of the mesh's points.
    """
    if isinstance(without_restriction(quantity), uc.GeometricQuantity) or not most:
        return np.full(values.shape, most or 1.0)
    return np.maximum(abs(values), least)


def without_restriction(quantity: uc.Expr) -> uc.Expr:
    """``quantity`` without its restriction."""
    return quantity.ufl_operands[0] if isinstance(quantity, uc.Restricted) else quantity


def _steps(node: uc.Expr, seen: set[uc.Expr]) -> list[uc.Expr] | None:
    """The quantities in ``node`` that are constant on each cell or facet, or None if it varies
    within them too. Conditions without a parameter do not count: their branches split anyway."""
    if node in seen or not varies_in_space(node):
        return []
    seen.add(node)
    if isinstance(node, uc.Condition) and not has_parameters(node):
        return []
    if (terminal := without_restriction(node))._ufl_is_terminal_:
        constant = not isinstance(terminal, uc.Argument) and terminal.is_cellwise_constant()
        # A facet of a first-order quadrilateral is straight, though UFL does not say so.
        geometry = ufl.domain.extract_unique_domain(terminal)
        straight = (
            geometry.topological_dimension == 2
            and geometry.ufl_coordinate_element().embedded_subdegree == 1
        )
        return [node] if constant or (straight and isinstance(terminal, uc.FacetNormal)) else None
    found: list[uc.Expr] = []
    for operand in node.ufl_operands:
        if (inner := _steps(operand, seen)) is None:
            return None
        found += inner
    return found


def substituted(node: uc.Expr, known: dict[uc.Expr, uc.Expr]) -> uc.Expr:
    """``node`` with the parts in ``known`` replaced. It adds each part that it meets to them."""
    if node not in known and isinstance(node, uc.Conditional):
        condition = substituted(node.ufl_operands[0], known)
        parts = unique_pre_traversal(condition)
        if all(isinstance(part, (uc.Condition, uc.RealValue, uc.Zero)) for part in parts):
            taken = 1 if condition.evaluate((), {}, (), {}) else 2
            known[node] = substituted(node.ufl_operands[taken], known)
    if node not in known:
        operands = [substituted(operand, known) for operand in node.ufl_operands]
        same = all(new is old for new, old in zip(operands, node.ufl_operands))
        known[node] = node if same else node._ufl_expr_reconstruct_(*operands)
    return known[node]
