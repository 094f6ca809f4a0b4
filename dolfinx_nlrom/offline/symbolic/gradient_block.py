"""The part C(x) grad(u) . grad(v) of a bilinear integrand: its coefficient, and the rest.

Integrands here are lowered, so that `Grad` stands on the trial and test functions themselves.
"""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .cases import substituted
from .index_notation import broadcastable, index_operation, literal_entries
from .translation import varies_in_space


def _is_gradient(node: uc.Expr) -> bool:
    return isinstance(node, uc.Grad) and isinstance(node.ufl_operands[0], uc.Argument)


def has_values(integrand: uc.Expr) -> bool:
    """Whether a trial or test function occurs in ``integrand`` without a derivative."""
    nodes = (node for node in unique_pre_traversal(integrand) if not _is_gradient(node))
    return any(
        isinstance(o, uc.Argument) for node in nodes for o in [*node.ufl_operands]
    ) or isinstance(integrand, uc.Argument)


def has_block(integrand: uc.Expr) -> bool:
    """Whether ``integrand`` has first derivatives of both functions, and nothing else of them
    that `coefficient` could not follow."""
    nodes = list(unique_pre_traversal(integrand))
    scalar = (uc.Sum, uc.Product, uc.Division, uc.Conditional, uc.Indexed, uc.IndexSum)
    followed = (*scalar, uc.ComponentTensor, uc.ListTensor, uc.Argument)
    return sum(map(_is_gradient, nodes)) == 2 and all(
        isinstance(node, followed) or _is_gradient(node) or not _is_open(node) for node in nodes
    )


def _is_open(node: uc.Expr) -> bool:
    """Whether ``node`` has a trial or test function, or a free index."""
    if isinstance(node, (uc.MultiIndex, uc.Label, uc.Zero)):
        return False
    if not isinstance(node, uc.Condition) and node.ufl_free_indices:
        return True
    return any(isinstance(terminal, uc.Argument) for terminal in traverse_unique_terminals(node))


def without_block(integrand: uc.Expr) -> uc.Expr:
    """All of ``integrand`` but the products of two gradients."""
    test, trial = sorted(filter(_is_gradient, unique_pre_traversal(integrand)), key=_number)
    u, zero = trial.ufl_operands[0], uc.Zero(trial.ufl_shape)
    by_value = substituted(integrand, {trial: zero})
    return by_value + substituted(integrand, {trial: trial, u: uc.Zero(u.ufl_shape), test: zero})


def vanishes(integrand: uc.Expr) -> bool:
    """Whether ``integrand`` is zero, perhaps only once its tensors are written out."""
    return bool(np.all(literal_entries(integrand) == 0))


def _number(gradient: uc.Expr) -> int:
    return gradient.ufl_operands[0].number()


def spatial_fields(integrand: uc.Expr) -> list[uc.Expr]:
    """The largest parts of ``integrand`` that depend on x alone. A condition becomes 1 or 0."""
    found: dict[uc.Expr, None] = {}
    pending = [integrand]
    seen: set[uc.Expr] = set()
    while pending:
        if (node := pending.pop()) not in seen and not _is_gradient(node):
            seen.add(node)
            if _is_open(node):
                pending += node.ufl_operands
            elif varies_in_space(node):
                found[node] = None
    return list(found)


def scalar_components(field: uc.Expr) -> list[uc.Expr]:
    """The components of one of the `spatial_fields`."""
    if isinstance(field, uc.Condition):
        return [ufl.conditional(field, 1.0, 0.0)]
    return [field[i] if i else field for i in np.ndindex(field.ufl_shape)]


def coefficient(
    integrand: uc.Expr, known: Mapping[uc.Expr, np.ndarray], constant: Callable[[uc.Expr], float]
) -> np.ndarray:
    """The symmetric part of C at some points, shape (points, d, d), for a gradient of d entries.

    Args:
        integrand: One for which `has_block` holds.
        known: The values (points, components) of its `spatial_fields`.
        constant: Gives the value of a scalar that does not depend on x.
    """
    # The leading axes of each array are for the points, the test entry and the trial entry.
    memo: dict[uc.Expr, np.ndarray] = {}

    def visit(node: uc.Expr) -> np.ndarray:
        if node not in memo:
            memo[node] = value(node)
        return memo[node]

    def value(node: uc.Expr) -> np.ndarray:
        operands = node.ufl_operands
        shape = () if isinstance(node, uc.Condition) else node.ufl_shape
        if node in known:
            return known[node].reshape(-1, 1, 1, *shape)
        if _is_gradient(node):
            size = int(np.prod(shape))
            return np.eye(size).reshape(1, *((1, size) if _number(node) else (size, 1)), *shape)
        if isinstance(node, (uc.Argument, uc.Zero)):
            return np.zeros((1, 1, 1, *shape, *node.ufl_index_dimensions))
        if isinstance(node, uc.ListTensor):
            return np.stack(np.broadcast_arrays(*map(visit, operands)), axis=3)
        if not _is_open(node):
            return np.reshape(
                [constant(part) for part in scalar_components(node)], (1, 1, 1, *shape)
            )
        if isinstance(node, uc.Sum):
            return visit(operands[0]) + visit(operands[1])
        if isinstance(node, (uc.Product, uc.Division)):
            left, right = (broadcastable(visit(operand), operand, node) for operand in operands)
            return left * right if isinstance(node, uc.Product) else left / right
        if isinstance(node, uc.Conditional):
            yes, no = visit(operands[1]), visit(operands[2])
            return np.where(visit(operands[0]).reshape(-1, *[1] * (yes.ndim - 1)) != 0, yes, no)
        return index_operation(node, visit(operands[0]))

    gradient = next(filter(_is_gradient, unique_pre_traversal(integrand)))
    size = int(np.prod(gradient.ufl_shape))
    with np.errstate(all="ignore"):  # A branch that is not taken may be undefined.
        tensor = visit(integrand) + np.zeros((1, size, size))
    return (tensor + tensor.mT) / 2
