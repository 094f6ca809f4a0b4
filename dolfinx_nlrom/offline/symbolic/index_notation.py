"""UFL's index notation on NumPy arrays, and with it the entries that are known without x.

The array of a lowered expression has any number of leading axes, then the axes of its shape, and
then one for each free index in UFL's order.
"""

import functools

import numpy as np
from ufl import classes as uc

INDEX_OPERATIONS = (uc.Indexed, uc.IndexSum, uc.ComponentTensor)
_ZERO_AT_ZERO = (uc.Conj, uc.Real, uc.Imag, uc.Abs, uc.Sqrt, uc.Restricted, uc.Variable)


def broadcastable(array: np.ndarray, operand: uc.Expr, node: uc.Expr) -> np.ndarray:
    """The ``array`` of ``operand`` with an axis for each free index of ``node``."""
    first = array.ndim - len(operand.ufl_free_indices)
    indices = enumerate(node.ufl_free_indices, first)
    return np.expand_dims(array, tuple(k for k, i in indices if i not in operand.ufl_free_indices))


def index_operation(node: uc.Expr, array: np.ndarray) -> np.ndarray:
    """The array of a ``node`` among `INDEX_OPERATIONS`, from the ``array`` of its operand."""
    operand, indices = node.ufl_operands
    free = list(operand.ufl_free_indices)
    leading = array.ndim - len(operand.ufl_shape) - len(free)
    if isinstance(node, uc.IndexSum):
        return array.sum(axis=free.index(indices[0].count()) - len(free))
    if isinstance(node, uc.Indexed):
        fixed = [int(i) if isinstance(i, uc.FixedIndex) else slice(None) for i in indices]
        array = array[(*[slice(None)] * leading, *fixed, ...)]
        have, want = [i.count() for i in indices if isinstance(i, uc.Index)] + free, []
    else:
        have, want = free, [i.count() for i in indices]
    labels = {index: k for k, index in enumerate(dict.fromkeys(have))}
    want += node.ufl_free_indices
    return np.einsum(array, [..., *map(labels.get, have)], [..., *map(labels.get, want)])


def literal_entries(expression: uc.Expr) -> np.ndarray:
    """The array of a lowered ``expression``, with NaN for each entry that is no plain number.

    Each distinct node is visited once, while UFL's ``expand_indices`` writes out the whole tree.
    """

    @functools.cache
    def entries(node: uc.Expr) -> np.ndarray:
        operands, axes = node.ufl_operands, (*node.ufl_shape, *node.ufl_index_dimensions)
        if isinstance(node, uc.Zero):
            return np.zeros(axes)
        if isinstance(node, uc.ScalarValue):
            return np.array(1.0 * node.value())
        if isinstance(node, uc.Identity):
            return np.eye(node.ufl_shape[0])
        if isinstance(node, INDEX_OPERATIONS):
            return index_operation(node, entries(operands[0]))
        if isinstance(node, uc.ListTensor):
            return np.stack([entries(operand) for operand in operands])
        if isinstance(node, uc.Sum):
            return entries(operands[0]) + entries(operands[1])
        if isinstance(node, uc.Product):
            left, right = (broadcastable(entries(o), o, node) for o in operands)
            return np.where((left == 0) | (right == 0), 0, left * right)
        if isinstance(node, uc.Conditional):
            yes, no = entries(operands[1]), entries(operands[2])
            return np.where(yes == no, yes, np.nan)
        if isinstance(node, (uc.Division, *_ZERO_AT_ZERO)):
            return np.where(entries(operands[0]) == 0, 0, np.nan)
        return np.full(axes, np.nan)

    return np.asarray(entries(expression))
