"""The part C(x) grad(u) . grad(v) of a bilinear integrand: its coefficient, and the rest.

A pointwise bound of coercivity needs the matrix C at each quadrature point. If a gradient has d
entries, C is d by d, and its entry (i, j) is the integrand with the i-th unit tensor in place of
grad(v), the j-th in place of grad(u), and zero in place of u and v. `coefficient` computes all
entries at once, by evaluating the integrand on NumPy arrays.

Integrands here are lowered, so that `Grad` stands on the trial and test functions themselves. A
node is *open* if it holds one of these functions or has a free index. The largest nodes that are
not open are the data of the integrand, which DOLFINx evaluates.
"""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .index_notation import apply_index_operation, literal_entries, with_free_axes
from .inspection import varies_in_space
from .substitution import substitute

# The open nodes that `coefficient` can evaluate, beside the two gradients.
_SUPPORTED_NODES = (
    uc.Sum,
    uc.Product,
    uc.Division,
    uc.Conditional,
    uc.Indexed,
    uc.IndexSum,
    uc.ComponentTensor,
    uc.ListTensor,
    uc.Argument,
)


def has_values(integrand: uc.Expr) -> bool:
    """Whether a trial or test function occurs in ``integrand`` without a derivative."""
    if isinstance(integrand, uc.Argument):
        return True
    return any(
        isinstance(operand, uc.Argument)
        for node in unique_pre_traversal(integrand)
        if not _is_gradient(node)
        for operand in node.ufl_operands
    )


def has_block(integrand: uc.Expr) -> bool:
    """Whether ``integrand`` has the gradients of both functions, and `coefficient` can read it."""
    if len(_gradients_in(integrand)) != 2:
        return False
    return all(
        isinstance(node, _SUPPORTED_NODES) or _is_gradient(node) or not _is_open(node)
        for node in unique_pre_traversal(integrand)
    )


def without_block(integrand: uc.Expr) -> uc.Expr:
    """Return all of ``integrand`` but the products of two gradients. It must have a block."""
    grad_v, grad_u = sorted(_gradients_in(integrand), key=_argument_number)
    (u,) = grad_u.ufl_operands
    zero_gradient = uc.Zero(grad_u.ufl_shape)
    with_u = substitute(integrand, {grad_u: zero_gradient})
    # Mapped to itself, grad(u) is protected from the replacement of u.
    with_grad_u_and_v = substitute(
        integrand, {grad_u: grad_u, u: uc.Zero(u.ufl_shape), grad_v: zero_gradient}
    )
    return with_u + with_grad_u_and_v


def vanishes(integrand: uc.Expr) -> bool:
    """Whether ``integrand`` is zero, perhaps only once its tensors are written out."""
    return bool(np.all(literal_entries(integrand) == 0))


def spatial_fields(integrand: uc.Expr) -> list[uc.Expr]:
    """List the largest parts of ``integrand`` that are not open, and that vary in space."""
    fields = []
    seen: set[uc.Expr] = set()
    pending = [integrand]
    while pending:
        node = pending.pop()
        if node in seen or _is_gradient(node):
            continue
        seen.add(node)
        if _is_open(node):
            pending += node.ufl_operands
        elif varies_in_space(node):
            fields.append(node)
    return fields


def scalar_components(field: uc.Expr) -> list[uc.Expr]:
    """List the components of a tensor or a scalar. A condition has one, which is 1 or 0."""
    if isinstance(field, uc.Condition):
        return [ufl.conditional(field, 1.0, 0.0)]
    if not field.ufl_shape:
        return [field]
    return [field[index] for index in np.ndindex(field.ufl_shape)]


def coefficient(
    integrand: uc.Expr,
    field_values: Mapping[uc.Expr, np.ndarray],
    constant_value: Callable[[uc.Expr], float],
) -> np.ndarray:
    """Return the symmetric part of C at some points, shape (points, d, d).

    Args:
        integrand: An integrand for which `has_block` holds.
        field_values: The values (points, components) of each of its `spatial_fields`.
        constant_value: Gives the value of a scalar that does not depend on x.
    """
    size = int(np.prod(_gradients_in(integrand)[0].ufl_shape))
    evaluator = _BlockEvaluator(field_values, constant_value)
    with np.errstate(all="ignore"):  # A branch that is not taken may be undefined.
        tensor = evaluator.evaluate(integrand) + np.zeros((1, size, size))
    return (tensor + tensor.mT) / 2


class _BlockEvaluator:
    """Evaluates an integrand with unit tensors for the gradients, and zero for the functions.

    The array of a node has three leading axes: for the points, for the entry of grad(v), and for
    the entry of grad(u). An axis on which the node does not depend has the length one. The further
    axes are those of `index_notation`.
    """

    def __init__(
        self,
        field_values: Mapping[uc.Expr, np.ndarray],
        constant_value: Callable[[uc.Expr], float],
    ) -> None:
        self._field_values = field_values
        self._constant_value = constant_value
        self._arrays: dict[uc.Expr, np.ndarray] = {}

    def evaluate(self, node: uc.Expr) -> np.ndarray:
        """Return the array of ``node``, which is computed once."""
        if node not in self._arrays:
            array = self._evaluate_leaf(node)
            self._arrays[node] = self._evaluate_operator(node) if array is None else array
        return self._arrays[node]

    def _evaluate_leaf(self, node: uc.Expr) -> np.ndarray | None:
        """Return the array of a ``node`` that needs none of its operands, and else None."""
        shape = () if isinstance(node, uc.Condition) else node.ufl_shape
        if node in self._field_values:
            return self._field_values[node].reshape(-1, 1, 1, *shape)
        if _is_gradient(node):
            size = int(np.prod(shape))
            is_test_function = _argument_number(node) == 0
            leading_axes = (1, size, 1) if is_test_function else (1, 1, size)
            return np.eye(size).reshape(leading_axes + shape)
        if isinstance(node, (uc.Argument, uc.Zero)):
            return np.zeros((1, 1, 1, *shape, *node.ufl_index_dimensions))
        if isinstance(node, uc.ListTensor) or _is_open(node):
            return None
        values = [self._constant_value(component) for component in scalar_components(node)]
        return np.reshape(values, (1, 1, 1, *shape))

    def _evaluate_operator(self, node: uc.Expr) -> np.ndarray:
        """Return the array of ``node`` from those of its operands."""
        operands = node.ufl_operands
        if isinstance(node, uc.ListTensor):
            return np.stack(np.broadcast_arrays(*map(self.evaluate, operands)), axis=3)
        if isinstance(node, uc.Sum):
            return self.evaluate(operands[0]) + self.evaluate(operands[1])
        if isinstance(node, (uc.Product, uc.Division)):
            left = with_free_axes(self.evaluate(operands[0]), operands[0], node)
            right = with_free_axes(self.evaluate(operands[1]), operands[1], node)
            return left * right if isinstance(node, uc.Product) else left / right
        if isinstance(node, uc.Conditional):
            if_true, if_false = self.evaluate(operands[1]), self.evaluate(operands[2])
            by_point = (-1,) + (1,) * (if_true.ndim - 1)
            holds = self.evaluate(operands[0]).reshape(by_point) != 0
            return np.where(holds, if_true, if_false)
        return apply_index_operation(node, self.evaluate(operands[0]))


def _is_gradient(node: uc.Expr) -> bool:
    """Whether ``node`` is the gradient of the trial or the test function."""
    return isinstance(node, uc.Grad) and isinstance(node.ufl_operands[0], uc.Argument)


def _gradients_in(integrand: uc.Expr) -> list[uc.Expr]:
    return [node for node in unique_pre_traversal(integrand) if _is_gradient(node)]


def _argument_number(gradient: uc.Expr) -> int:
    """Return 0 for the gradient of the test function, and 1 for that of the trial function."""
    return gradient.ufl_operands[0].number()


def _is_open(node: uc.Expr) -> bool:
    """Whether ``node`` has a trial or test function, or a free index."""
    if isinstance(node, (uc.MultiIndex, uc.Label, uc.Zero)):
        return False
    if not isinstance(node, uc.Condition) and node.ufl_free_indices:
        return True
    return any(isinstance(terminal, uc.Argument) for terminal in traverse_unique_terminals(node))
