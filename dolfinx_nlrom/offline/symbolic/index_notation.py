"""UFL's index notation on NumPy arrays, and with it the entries that are known without x.

The array of a lowered expression has any number of leading axes, then the axes of its shape, and
then one axis for each free index, in UFL's order. UFL names a free index by an integer, its count.
"""

import functools

import numpy as np
from ufl import classes as uc

_INDEX_OPERATIONS = (uc.Indexed, uc.IndexSum, uc.ComponentTensor)
# These vanish where their first operand does.
_ZERO_AT_ZERO = (
    uc.Division,
    uc.Conj,
    uc.Real,
    uc.Imag,
    uc.Abs,
    uc.Sqrt,
    uc.Restricted,
    uc.Variable,
)


def with_free_axes(array: np.ndarray, operand: uc.Expr, node: uc.Expr) -> np.ndarray:
    """Give the ``array`` of ``operand`` an axis of length one for each other index of ``node``.

    The arrays of the operands of a product then broadcast against each other.
    """
    first_free_axis = array.ndim - len(operand.ufl_free_indices)
    new_axes = [
        axis
        for axis, index in enumerate(node.ufl_free_indices, first_free_axis)
        if index not in operand.ufl_free_indices
    ]
    return np.expand_dims(array, tuple(new_axes))


def apply_index_operation(node: uc.Expr, array: np.ndarray) -> np.ndarray:
    """Return the array of ``node`` from the ``array`` of its operand.

    The node is an `Indexed` ``A[i, 0]``, an `IndexSum` over one free index, or a `ComponentTensor`,
    which turns free indices into axes of the shape.
    """
    operand, indices = node.ufl_operands
    free_indices = list(operand.ufl_free_indices)
    if isinstance(node, uc.IndexSum):
        axis_from_end = free_indices.index(indices[0].count()) - len(free_indices)
        return array.sum(axis=axis_from_end)

    if isinstance(node, uc.Indexed):
        leading_count = array.ndim - len(operand.ufl_shape) - len(free_indices)
        selection: list[int | slice] = [slice(None)] * leading_count
        selection += [int(i) if isinstance(i, uc.FixedIndex) else slice(None) for i in indices]
        array = array[(*selection, ...)]
        old_axes = [i.count() for i in indices if isinstance(i, uc.Index)] + free_indices
        new_axes = list(node.ufl_free_indices)
    else:
        old_axes = free_indices
        new_axes = [i.count() for i in indices] + list(node.ufl_free_indices)
    # This permutes the axes, and takes the diagonal for a repeated index. It needs small labels.
    labels = {index: label for label, index in enumerate(dict.fromkeys(old_axes))}
    return np.einsum(array, [..., *map(labels.get, old_axes)], [..., *map(labels.get, new_axes)])


def literal_entries(expression: uc.Expr) -> np.ndarray:
    """Return the array of a lowered ``expression``, with NaN for each entry that is no number.

    Each distinct node is visited once, while UFL's ``expand_indices`` writes out the whole tree.

    Example:
        With the parameter of the example of `AffineProblem`:

        >>> literal_entries(k * ufl.as_vector([1, 0]))
        array([nan,  0.])
    """

    @functools.cache
    def entries(node: uc.Expr) -> np.ndarray:
        """Return the array of ``node``. Zero times an unknown entry is zero."""
        operands = node.ufl_operands
        array_shape = (*node.ufl_shape, *node.ufl_index_dimensions)
        if isinstance(node, uc.Zero):
            return np.zeros(array_shape)
        if isinstance(node, uc.ScalarValue):
            return np.array(1.0 * node.value())
        if isinstance(node, uc.Identity):
            return np.eye(node.ufl_shape[0])
        if isinstance(node, _INDEX_OPERATIONS):
            return apply_index_operation(node, entries(operands[0]))
        if isinstance(node, uc.ListTensor):
            return np.stack([entries(operand) for operand in operands])
        if isinstance(node, uc.Sum):
            return entries(operands[0]) + entries(operands[1])
        if isinstance(node, uc.Product):
            left = with_free_axes(entries(operands[0]), operands[0], node)
            right = with_free_axes(entries(operands[1]), operands[1], node)
            return np.where((left == 0) | (right == 0), 0, left * right)
        if isinstance(node, uc.Conditional):
            if_true, if_false = entries(operands[1]), entries(operands[2])
            return np.where(if_true == if_false, if_true, np.nan)
        if isinstance(node, _ZERO_AT_ZERO):
            return np.where(entries(operands[0]) == 0, 0, np.nan)
        return np.full(array_shape, np.nan)

    return np.asarray(entries(expression))
