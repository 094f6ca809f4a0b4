"""Copies of a UFL expression with parts replaced, a branch taken, or restrictions moved.

An expression is a graph in which one node can have many parents, so the walks remember their
result for each node. UFL simplifies as it rebuilds a node: a product with zero vanishes, and a
function of a number is evaluated. That can raise a ValueError or an ArithmeticError, as for the
root of a negative number.
"""

from collections.abc import Sequence

from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from .inspection import varies_in_space

# A restriction stays outside these operators, which are evaluated within one cell.
_WITHIN_ONE_CELL = (uc.Grad, uc.ReferenceGrad, uc.ReferenceValue, uc.CellAvg, uc.FacetAvg)


def zero_like(node: uc.Expr) -> uc.Expr:
    """Return zero with the shape and the free indices of ``node``."""
    return uc.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def with_operands(node: uc.Expr, operands: Sequence[uc.Expr]) -> uc.Expr:
    """Return ``node`` with these ``operands``, which is ``node`` itself if none has changed."""
    if all(new is old for new, old in zip(operands, node.ufl_operands)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def substitute(node: uc.Expr, replacements: dict[uc.Expr, uc.Expr]) -> uc.Expr:
    """Return ``node`` with each part that is a key of ``replacements`` replaced by its value.

    If a condition then compares plain numbers, only the branch that it selects is visited, since
    the other may be undefined. A part that maps to itself is protected from replacements within.

    ``replacements`` is also the memory of the walk: each part that is met is added to it.
    """
    if node in replacements:
        return replacements[node]
    if isinstance(node, uc.Conditional):
        condition, if_true, if_false = node.ufl_operands
        condition = substitute(condition, replacements)
        if _compares_numbers(condition):
            branch = if_true if condition.evaluate((), {}, (), {}) else if_false
            replacements[node] = substitute(branch, replacements)
            return replacements[node]
    operands = [substitute(operand, replacements) for operand in node.ufl_operands]
    replacements[node] = with_operands(node, operands)
    return replacements[node]


def _compares_numbers(condition: uc.Condition) -> bool:
    parts = unique_pre_traversal(condition)
    return all(isinstance(part, (uc.Condition, uc.RealValue, uc.Zero)) for part in parts)


def take_branch(expression: uc.Expr, condition: uc.Condition, holds: bool) -> uc.Expr:
    """Return what ``expression`` is where ``condition`` holds, or else where it fails.

    Example:
        With the parameters of the example of `AffineProblem`:

        >>> is_left = ufl.lt(ufl.SpatialCoordinate(msh)[0], 0.5)
        >>> print(take_branch(ufl.exp(ufl.conditional(is_left, k, c)), is_left, False))
        exp(c)
    """
    results: dict[uc.Expr, uc.Expr] = {}

    def visit(node: uc.Expr) -> uc.Expr:
        if node._ufl_is_terminal_:
            return node
        if node not in results:
            if isinstance(node, uc.Conditional) and node.ufl_operands[0] == condition:
                _, if_true, if_false = node.ufl_operands
                results[node] = visit(if_true if holds else if_false)
            else:
                results[node] = node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))
        return results[node]

    return visit(expression)


def without_restriction(quantity: uc.Expr) -> uc.Expr:
    """Return ``f`` for ``f("+")`` or ``f("-")``, and any other ``quantity`` as it is."""
    return quantity.ufl_operands[0] if isinstance(quantity, uc.Restricted) else quantity


def strip_restrictions(node: uc.Expr) -> uc.Expr:
    """Return ``node`` with the restrictions removed from all its parts."""
    if isinstance(node, uc.Restricted):
        return strip_restrictions(node.ufl_operands[0])
    if node._ufl_is_terminal_:
        return node
    return node._ufl_expr_reconstruct_(*map(strip_restrictions, node.ufl_operands))


def move_restrictions_to_leaves(integrand: uc.Expr) -> uc.Expr:
    """Return ``integrand`` with restrictions only on terminals that vary and on their derivatives.

    So ``conditional(f > 0, k, c)("+")`` becomes ``conditional(f("+") > 0, k, c)``. No parameter is
    left inside a restriction, and each side of a facet has conditions of its own.
    """
    results: dict[tuple[uc.Expr, str | None], uc.Expr] = {}

    def visit(node: uc.Expr, side: str | None) -> uc.Expr:
        """Rewrite ``node``, which stands inside a restriction to ``side`` unless that is None."""
        if (node, side) in results:
            return results[node, side]
        if isinstance(node, uc.Restricted):
            moved = visit(node.ufl_operands[0], node.side())
        elif side and not varies_in_space(node):
            moved = visit(node, None)
        elif node._ufl_is_terminal_ or isinstance(node, _WITHIN_ONE_CELL):
            moved = node(side) if side else node
        else:
            operands = [visit(operand, side) for operand in node.ufl_operands]
            moved = node._ufl_expr_reconstruct_(*operands)
        results[node, side] = moved
        return moved

    return visit(integrand, None)
