"""`dirichletbc`: Dirichlet data that are written as a UFL expression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from dolfinx import fem
from ufl import classes as uc

from ...symbolic.user_values import Value, as_field


@dataclass(frozen=True, eq=False)
class ExpressionBC:
    """The condition that the solution is ``value`` on the unrolled ``dofs`` of ``V``.

    It is no ``fem.DirichletBC``, whose data would not follow the parameters.
    """

    value: uc.Expr
    dofs: np.ndarray
    V: fem.FunctionSpace

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"The result of nlrom.dirichletbc has no {name!r}: it is for AffineProblem and "
            "TransientProblem only. For DOLFINx, interpolate a fem.Expression of the value after "
            "each change of a parameter, and give that Function to fem.dirichletbc."
        )


def dirichletbc(
    value: Value, dofs: np.ndarray | Sequence[np.ndarray], V: fem.FunctionSpace
) -> ExpressionBC:
    """A Dirichlet condition whose data depend on x, parameters and inputs, for a problem's ``bcs``.

    The data are what DOLFINx interpolates from ``value`` at each value of the parameters::

        bcs = [dirichletbc(g + beta * power * x[1], dofs, V)]

    The result is not a ``fem.DirichletBC``, and DOLFINx's own solvers do not take it.

    Args:
        value: A number, or a UFL expression of x, Functions, Constants, parameters and inputs, with
            the shape of ``V``. A vector or a tensor may be written as nested lists. Inputs enter
            linearly.
        dofs: As for ``fem.dirichletbc``: an array of dofs, or the pair of arrays that DOLFINx
            locates for a subspace and its collapsed space.
        V: The problem's space, or a subspace of it such as ``V.sub(0)``.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"V must be a function space or a subspace, not a {type(V).__name__}. Write "
            "nlrom.dirichletbc(value, dofs, V)."
        )
    return ExpressionBC(as_field(value, V, "value"), _unrolled(dofs, V), V)


def _unrolled(dofs: np.ndarray | Sequence[np.ndarray], V: fem.FunctionSpace) -> np.ndarray:
    """The places of the user's ``dofs`` in the array of a Function, in rising order."""
    given, block_size = np.asarray(dofs), V.dofmap.bs
    is_pair = given.ndim == 2 and len(given) == 2
    if not (given.ndim == 1 or is_pair) or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(
            "dofs must be an array of dof numbers, or a pair of such arrays. Take the result of "
            "fem.locate_dofs_topological or of fem.locate_dofs_geometrical."
        )
    places = given[0] if is_pair else given[:, None] * block_size + np.arange(block_size)
    return np.unique(places).astype(np.int32)
