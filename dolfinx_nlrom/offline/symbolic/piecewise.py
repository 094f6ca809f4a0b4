"""Integrands whose parameters are entangled only with quantities that take a few values.

Examples are a marker Function inside a quotient, and the normal of a straight boundary inside the
root that gives its mapped length. With each value put in, the integrand splits exactly.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from .translation import has_parameters, varies_in_space

MOST_CASES = 32
# Values that differ by less than this share of the largest are one case.
SAME = 1e-9
_NONLINEAR = (uc.Power, uc.MathFunction, uc.Atan2, uc.Abs, uc.MinValue, uc.MaxValue, uc.Condition)

# Gives the distinct values (cases, components) of some quantities on an integral's domain, or None.
Values: TypeAlias = Callable[[ufl.Integral, list[uc.Expr]], np.ndarray | None]


class Case(NamedTuple):
    """The ``integrand`` ``where`` a condition holds, which is None for everywhere."""

    where: uc.Condition | None
    integrand: uc.Expr


def cases(integral: ufl.Integral, integrand: uc.Expr, values: Values) -> list[Case]:
    """One case for each value of the entangled quantities. Collective, through ``values``."""
    found: dict[uc.Expr, None] = {}
    for node in unique_pre_traversal(integrand):
        inner = node.ufl_operands[1] if isinstance(node, uc.Division) else node
        if isinstance(node, (uc.Division, *_NONLINEAR)) and has_parameters(inner):
            found |= dict.fromkeys(_steps(inner, set()) or ())
    table = values(integral, list(found)) if found else None
    if table is None:
        return [Case(None, integrand)]
    ends, result = np.cumsum([int(np.prod(q.ufl_shape)) for q in found])[:-1], []
    scales = [float(abs(part).max(initial=0)) or 1.0 for part in np.split(table, ends, axis=1)]
    for row in table:
        known, distance = {}, 0
        for quantity, part, scale in zip(found, np.split(row, ends), scales):
            numbers = part.reshape(quantity.ufl_shape)
            known[quantity] = (
                ufl.as_tensor(numbers.tolist()) if numbers.ndim else ufl.as_ufl(float(numbers))
            )
            for i in np.ndindex(numbers.shape):
                distance += abs((quantity[i] if i else quantity) - float(numbers[i])) / scale
        where = ufl.lt(distance, SAME) if len(table) > 1 else None
        try:
            result.append(Case(where, substituted(integrand, known)))
        except (ValueError, ArithmeticError):  # A branch that other cases take is undefined here.
            return [Case(None, integrand)]
    return result


def unsided(quantity: uc.Expr) -> uc.Expr:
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
    if (terminal := unsided(node))._ufl_is_terminal_:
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
