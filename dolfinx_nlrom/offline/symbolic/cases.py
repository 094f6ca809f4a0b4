"""Integrands whose parameters are entangled only with quantities that take a few values.

A parameter is *entangled* with a quantity if both stand in one denominator or in one nonlinear
function. No identity separates them then. But let m be a piecewise constant Function whose values
are 0 and 1. With each value put in, the integrand splits exactly::

    1 / (k * m + c * (1 - m))  =  1 / c  where m = 0,  and  1 / k  where m = 1.

Another example is the normal of a straight boundary, inside the root that gives its mapped length.

`split_into_cases` first cuts the domain into regions by the conditions on x that select a whole
tensor of parameters. In each region it then makes one case for each value of the quantities.

Example:
    With the parameters of the example of `AffineProblem`. The callback stands in for a look at
    the mesh.

    >>> m = fem.Function(fem.functionspace(msh, ("DG", 0)))
    >>> integral = (ufl.exp(k * m + c * (1 - m)) * ufl.dx).integrals()[0]
    >>> def zero_and_one(integral, quantities, max_cases):
    ...     return np.array([[0.0], [1.0]])
    >>> for case in split_into_cases(integral, integral.integrand(), zero_and_one, max_cases=32):
    ...     print(case.integrand)
    exp(c)
    exp(k)
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from . import substitution
from .inspection import has_parameters, varies_in_space
from .substitution import without_restriction

# A point belongs to a case if its values differ from the case's by less than this, summed over all
# components, each relative to its entry of `distance_scales`.
SAME_CASE_DISTANCE = 1e-9
_NONLINEAR = (uc.Power, uc.MathFunction, uc.Atan2, uc.Abs, uc.MinValue, uc.MaxValue, uc.Condition)

# Takes an integral, quantities that are constant on each of its cells or facets, and the most cases
# that are wanted. Returns the distinct values (cases, components) of the quantities side by side,
# or None if they do not fall into so few cases. It is collective.
DistinctValues: TypeAlias = Callable[[ufl.Integral, list[uc.Expr], int], np.ndarray | None]


class Case(NamedTuple):
    """What an integrand is on a part of its domain.

    Attributes:
        where: The condition on x that selects the part, or None for the whole domain.
        integrand: The simpler expression that the integrand equals there.
    """

    where: uc.Condition | None
    integrand: uc.Expr


def split_into_cases(
    integral: ufl.Integral, integrand: uc.Expr, distinct_values: DistinctValues, max_cases: int
) -> list[Case]:
    """Return cases that cover the domain of ``integral`` without overlap. Collective.

    If no cutting helps, the one case is ``integrand`` itself.

    Args:
        integral: Gives the domain.
        integrand: A lowered expression on that domain.
        distinct_values: Finds the values that quantities take there.
        max_cases: The most regions, and the most values in each region.
    """
    cases = []
    for region in _few_regions(integrand, max_cases):
        for case in _cases_by_value(integral, region.integrand, distinct_values, max_cases):
            cases.append(Case(both_hold(region.where, case.where), case.integrand))
    return cases


def both_hold(left: uc.Condition | None, right: uc.Condition | None) -> uc.Condition | None:
    """Return the condition that both hold, where None is one that holds everywhere."""
    if left is None:
        return right
    if right is None:
        return left
    return ufl.And(left, right)


def entangling_parts(integrand: uc.Expr) -> Iterator[uc.Expr]:
    """Yield the denominators and the nonlinear functions in ``integrand`` that have a parameter."""
    for node in unique_pre_traversal(integrand):
        if isinstance(node, uc.Division):
            denominator = node.ufl_operands[1]
            if has_parameters(denominator):
                yield denominator
        elif isinstance(node, _NONLINEAR) and has_parameters(node):
            yield node


def distance_scales(
    quantity: uc.Expr, values: np.ndarray, smallest: float, largest: float
) -> np.ndarray:
    """Return the size against which a difference from each of the ``values`` is measured.

    The values of a Function are exact, so each is its own scale, and a metal does not make two
    insulators look alike. Geometry has the rounding of the mesh's points, so its scale is its peak.

    Args:
        quantity: A terminal, perhaps restricted.
        values: The components of one value of it.
        smallest: The least absolute value on the domain that is not zero.
        largest: The largest absolute value on the domain.
    """
    if not largest:
        return np.ones(values.shape)
    if isinstance(without_restriction(quantity), uc.GeometricQuantity):
        return np.full(values.shape, largest)
    return np.maximum(abs(values), smallest)


def _few_regions(integrand: uc.Expr, max_cases: int) -> list[Case]:
    """Return the `_regions` of ``integrand``, or its whole domain if they are too many."""
    whole = Case(None, integrand)
    try:
        regions = list(itertools.islice(_regions(whole), max_cases + 1))
    except (ValueError, ArithmeticError):  # A combination of branches that cannot occur.
        return [whole]
    return regions if len(regions) <= max_cases else [whole]


def _regions(case: Case) -> Iterator[Case]:
    """Cut ``case`` in two at its `_tensor_condition`, and so on until no such condition is left."""
    condition = _tensor_condition(case.integrand)
    if condition is None:
        yield case
        return
    for holds, where in ((True, condition), (False, ufl.Not(condition))):
        integrand = substitution.take_branch(case.integrand, condition, holds)
        yield from _regions(Case(both_hold(case.where, where), integrand))


def _tensor_condition(integrand: uc.Expr) -> uc.Condition | None:
    """Find a condition on x that selects a tensor of parameters which is then inverted.

    The sign of one is that it selects a tensor, or several scalars, within one entangling part.
    Multiplied out, the branches of the entries would make thousands of products that vanish.
    """
    for part in entangling_parts(integrand):
        selected: Counter[uc.Condition] = Counter()
        for node in unique_pre_traversal(part):
            if isinstance(node, uc.Conditional) and has_parameters(node):
                condition = node.ufl_operands[0]
                selected[condition] += 2 if node.ufl_shape else 1
        for condition, count in selected.items():
            if count > 1 and not has_parameters(condition):
                return condition
    return None


def _cases_by_value(
    integral: ufl.Integral, integrand: uc.Expr, distinct_values: DistinctValues, max_cases: int
) -> list[Case]:
    """Return one case for each value of the entangled quantities. Collective."""
    whole = [Case(None, integrand)]
    quantities = _entangled_quantities(integrand)
    if not quantities:
        return whole
    table = distinct_values(integral, quantities, max_cases)
    if table is None:
        return whole

    widths = [int(np.prod(quantity.ufl_shape)) for quantity in quantities]
    values_by_quantity = dict(zip(quantities, np.split(table, np.cumsum(widths)[:-1], axis=1)))
    cases = []
    for index in range(len(table)):
        replacements = {
            quantity: _as_literal(values[index].reshape(quantity.ufl_shape))
            for quantity, values in values_by_quantity.items()
        }
        where = _where_values_match(values_by_quantity, index) if len(table) > 1 else None
        try:
            cases.append(Case(where, substitution.substitute(integrand, replacements)))
        except (ValueError, ArithmeticError):  # A branch that other cases take is undefined here.
            return whole
    return cases


def _as_literal(numbers: np.ndarray) -> uc.Expr:
    return ufl.as_tensor(numbers.tolist()) if numbers.ndim else ufl.as_ufl(float(numbers))


def _where_values_match(values_by_quantity: dict[uc.Expr, np.ndarray], index: int) -> uc.Condition:
    """Return the condition that each quantity has the row ``index`` of its distinct values."""
    distance = 0
    for quantity, values in values_by_quantity.items():
        sizes = abs(values)
        smallest = float(sizes[sizes > 0].min(initial=np.inf))
        largest = float(sizes.max(initial=0))
        numbers = values[index].reshape(quantity.ufl_shape)
        scales = distance_scales(quantity, numbers, smallest, largest)
        for entry in np.ndindex(numbers.shape):
            component = quantity[entry] if entry else quantity
            distance += abs(component - float(numbers[entry])) / float(scales[entry])
    return ufl.lt(distance, SAME_CASE_DISTANCE)


def _entangled_quantities(integrand: uc.Expr) -> list[uc.Expr]:
    """List the quantities in those entangling parts that are constant on each cell or facet."""
    quantities: list[uc.Expr] = []
    for part in entangling_parts(integrand):
        quantities += _piecewise_constants(part, set()) or []
    return list(dict.fromkeys(quantities))


def _piecewise_constants(node: uc.Expr, seen: set[uc.Expr]) -> list[uc.Expr] | None:
    """List the terminals through which ``node`` varies from one cell or facet to the next.

    The result is None if ``node`` also varies within them. Conditions without a parameter do not
    count, since their branches split anyway. Nodes in ``seen`` have been listed already.
    """
    if node in seen or not varies_in_space(node):
        return []
    seen.add(node)
    if isinstance(node, uc.Condition) and not has_parameters(node):
        return []
    unrestricted = without_restriction(node)
    if unrestricted._ufl_is_terminal_:
        return [node] if _is_piecewise_constant(unrestricted) else None
    quantities: list[uc.Expr] = []
    for operand in node.ufl_operands:
        of_operand = _piecewise_constants(operand, seen)
        if of_operand is None:
            return None
        quantities += of_operand
    return quantities


def _is_piecewise_constant(terminal: uc.Terminal) -> bool:
    """Whether ``terminal`` is known to be constant on each cell, or on each facet."""
    if isinstance(terminal, uc.Argument):
        return False
    if terminal.is_cellwise_constant():
        return True
    if not isinstance(terminal, uc.FacetNormal):
        return False
    # A facet of a first-order quadrilateral is straight, though UFL does not say so.
    domain = ufl.domain.extract_unique_domain(terminal)
    is_first_order = domain.ufl_coordinate_element().embedded_subdegree == 1
    return domain.topological_dimension == 2 and is_first_order
