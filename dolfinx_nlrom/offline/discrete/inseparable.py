"""Empirical interpolation of data on dofs, in which parameters and x cannot be separated.

Every form is assembled with its action on each column of the Dirichlet data, so the columns cannot
be chosen again for each tolerance. They are chosen once, to nearly the rounding of the data, and
serve the full-order solves too.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import ufl
from ufl import classes as uc

from ...training import magic_points
from ..symbolic.formulas import Formula
from ..symbolic.translation import Translator
from .affine_field import Column
from .interpolator import Interpolator
from .parallel import from_all, on_root

# The search aims at the first error, relative to the data's peak. Above the second it has failed.
_TOLERANCE, _WORST = 1e-12, 1e-10
# It looks at about this many dofs.
_POINTS = 20_000
_SAFETY = 2.0


def interpolant_on_dofs(
    varying: uc.Expr,
    profile: np.ndarray,
    interpolator: Interpolator,
    translator: Translator,
    label: str,
) -> Iterator[Column]:
    """The columns of the scalar ``varying`` times a fixed ``profile``. Collective.

    The profile and the columns are on the rows of ``interpolator``. Each theta is the formula of
    ``varying`` at one of the dofs.
    """
    if not interpolator.is_nodal:
        raise ValueError(
            f"In {label} a parameter cannot be separated from x, in `{varying!s:.80}`. That needs "
            "dofs that are values at points, as Lagrange's are. Impose the data by a term in L."
        )
    comm, formula = interpolator.space.comm, Formula(varying, translator, label)
    support = np.flatnonzero(profile)
    own_table = np.column_stack([_on_rows(leaf, interpolator)[support] for leaf in formula.leaves])
    table = np.unique(np.vstack(from_all(comm, own_table)), axis=0)
    if not len(table):
        return
    table = table[:: len(table) // _POINTS + 1]
    magic = on_root(comm, lambda: formula.search(table, _TOLERANCE))
    if magic.error > _WORST:
        raise ValueError(
            f"In {label} a parameter cannot be separated from x, in `{varying!s:.80}`, and "
            f"{len(magic.points)} of at most {magic_points.MAX_TERMS} terms interpolate it only to "
            f"{magic.error:.0e}. Narrow the parameter's range, or make the data smoother."
        )
    if not len(magic.points):
        return
    snapshots = formula.values(own_table, magic.samples)
    shapes = magic.cardinal @ scipy.linalg.solve_triangular(magic.lower, snapshots, lower=True)
    errors = _SAFETY * max(magic.error, _TOLERANCE) * abs(profile)
    for point, shape in zip(magic.points, shapes):
        values = np.zeros(len(profile))
        values[support] = shape * profile[support]
        yield Column(formula.at(table[point]), values, errors)


def _on_rows(leaf: uc.Expr, interpolator: Interpolator) -> np.ndarray:
    """The real scalar ``leaf`` at the point of each row of ``interpolator``."""
    shape, width = interpolator.shape, interpolator.space.width
    ones = ufl.as_tensor(np.ones(shape).tolist()) if shape else 1.0
    return interpolator.compile(leaf * ones)()[interpolator.rows][::width].repeat(width)
