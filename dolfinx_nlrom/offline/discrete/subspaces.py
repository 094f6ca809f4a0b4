"""The tree of subspaces of a function space.

A *part* is a subspace of a mixed element, such as the velocity or the pressure. A *component* is a
subspace that has no further subspaces, such as one coordinate of a Lagrange velocity. A space of
edge elements is one component, although its values are vectors.
"""

from collections.abc import Callable
from typing import TypeVar

from dolfinx import fem

_Node = TypeVar("_Node", fem.FunctionSpace, fem.Function)


def unmixed_parts(function: fem.Function) -> list[fem.Function]:
    """Return views of the parts of ``function`` that are not mixed, in the order of their values.

    A Function that is not mixed is its own one part.
    """

    def count_parts(part: fem.Function) -> int:
        return part.function_space.num_sub_spaces if part.ufl_element().is_mixed else 0

    return _leaves(function, count_parts)


def component_spaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the subspaces of ``V`` that have no further subspaces, or ``V`` if it has none."""
    return _leaves(V, lambda space: space.num_sub_spaces)


def _leaves(node: _Node, count_children: Callable[[_Node], int]) -> list[_Node]:
    """Return the leaves, from left to right, of the tree whose children are ``node.sub(i)``."""
    count = count_children(node)
    if count == 0:
        return [node]
    return [leaf for i in range(count) for leaf in _leaves(node.sub(i), count_children)]
