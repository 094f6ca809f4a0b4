"""`dirichletbc`: Dirichlet data that are written as a UFL expression.

This file only records the condition. `conditions` reads it, when a problem is created.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from dolfinx import fem
from ufl import classes as uc

from ...symbolic.user_values import Value, as_field
from ..numbering import unroll


@dataclass(frozen=True, eq=False)
class ExpressionBC:
    """The condition that the solution is ``value`` on the unrolled ``dofs`` of ``V``.

    It is no ``fem.DirichletBC``, whose data would not follow the parameters.
    """

    value: uc.Expr
    dofs: np.ndarray
    V: fem.FunctionSpace

    def __getattr__(self, name: str) -> NoReturn:
        # DOLFINx gets here when it is given this object in place of one of its own conditions.
        raise AttributeError(
            f"The result of nlrom.dirichletbc has no {name!r}: it is for AffineProblem and "
            "TransientProblem only. For DOLFINx, interpolate a fem.Expression of the value after "
            "each change of a parameter, and give that Function to fem.dirichletbc."
        )


def dirichletbc(
    value: Value, dofs: np.ndarray | Sequence[np.ndarray], V: fem.FunctionSpace
) -> ExpressionBC:
    """Create a Dirichlet condition whose data depend on x, parameters and inputs.

    The data are what DOLFINx interpolates from ``value`` at each value of the parameters.

    Args:
        value: A number, or a UFL expression of x, Functions, Constants, parameters and inputs, with
            the shape of ``V``. A vector or a tensor may be written as nested lists. Inputs enter
            linearly.
        dofs: As for ``fem.dirichletbc``: an array of dofs, or the pair of arrays that DOLFINx
            locates for a subspace and its collapsed space.
        V: The problem's space, or a subspace of it such as ``V.sub(0)``.

    Returns:
        An entry for the ``bcs`` of `AffineProblem` or `TransientProblem`. It is not a
        ``fem.DirichletBC``, and DOLFINx's own solvers do not take it.

    Example:
        This continues the example of `AffineProblem`, with u = 1 + c y on the boundary. The
        solution is then largest on the upper edge.

        >>> x = ufl.SpatialCoordinate(msh)
        >>> ramp = nlrom.dirichletbc(1 + c * x[1], dofs, V)
        >>> heated = nlrom.AffineProblem(a, v * ufl.dx, [ramp], parameters=[k, c])
        >>> print(f"{heated.solve({'k': 1, 'c': 4}).x.array.max():.3f}")
        5.000
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"V must be a function space or a subspace, not a {type(V).__name__}. Write "
            "nlrom.dirichletbc(value, dofs, V)."
        )
    return ExpressionBC(value=as_field(value, V, "value"), dofs=_unrolled_dofs(dofs, V), V=V)


def _unrolled_dofs(dofs: np.ndarray | Sequence[np.ndarray], V: fem.FunctionSpace) -> np.ndarray:
    """Return the indices of the user's ``dofs`` in the array of a Function, in rising order."""
    given = np.asarray(dofs)
    is_pair = given.ndim == 2 and len(given) == 2
    has_only_integers = given.size == 0 or given.dtype.kind in "iu"
    if not (given.ndim == 1 or is_pair) or not has_only_integers:
        raise TypeError(
            "dofs must be an array of dof numbers, or a pair of such arrays. Take the result of "
            "fem.locate_dofs_topological or of fem.locate_dofs_geometrical."
        )
    # DOLFINx unrolls the dofs of a pair itself, while a single array counts blocks.
    indices = given[0] if is_pair else unroll(given, V.dofmap.bs)
    return np.unique(indices).astype(np.int32)
