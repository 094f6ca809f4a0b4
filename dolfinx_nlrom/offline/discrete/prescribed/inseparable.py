"""Empirical interpolation of data on dofs, in which parameters and x cannot be separated.

Every form is assembled with its action on each column of the Dirichlet data, so the columns cannot
be chosen again for each tolerance. They are chosen once, to nearly the rounding of the data, and
serve the full-order solves too.
"""

import numpy as np
import scipy.linalg
from ufl import classes as uc

from ...symbolic.inseparable_coefficient import InseparableCoefficient
from ...symbolic.translation import Translator
from ..affine_field import FieldColumn
from ..parallel import allgather, on_root
from .interpolator import Interpolator


def interpolant_on_dofs(
    varying: uc.Expr,
    rest: uc.Expr,
    interpolator: Interpolator,
    translator: Translator,
    label: str,
) -> list[FieldColumn]:
    """The columns of the scalar ``varying`` times ``rest``, which has no parameter. Collective.

    They are on the rows of ``interpolator``. Each theta is the formula of ``varying`` at a point,
    and each column is a combination of DOLFINx's interpolants at some parameter values.
    """
    tuning = translator.tuning
    profile = interpolator.finite_on_rows(interpolator.compile(rest)(), label)
    comm, formula = interpolator.space.comm, InseparableCoefficient(varying, translator, label)
    if interpolator.is_nodal:
        local_table = interpolator.at_dofs(formula.leaves)[profile != 0]
    else:
        local_table = interpolator.at_points(formula.leaves)
    table = np.unique(np.vstack(allgather(comm, local_table)), axis=0)
    if not len(table):
        return []
    table = table[:: len(table) // tuning.search_points + 1]
    magic = on_root(comm, lambda: formula.find_magic_points(table, tuning.data_tolerance))
    if magic.error > tuning.worst_data_error:
        raise ValueError(
            f"In {label} a parameter cannot be separated from x, in `{varying!s:.80}`, and "
            f"{len(magic.points)} of at most {tuning.max_interpolation_terms} terms interpolate it only to "
            f"{magic.error:.0e}. Narrow the parameter's range, or make the data smoother."
        )
    if not len(magic.points):
        return []
    as_written = interpolator.compile(varying * rest)
    snapshots = np.empty((len(magic.samples), len(profile)))
    for snapshot, sample in zip(snapshots, magic.samples):
        with translator.parameters_at(sample):
            snapshot[:] = interpolator.finite_on_rows(as_written(), label)
    shapes = magic.cardinal @ scipy.linalg.solve_triangular(magic.lower, snapshots, lower=True)
    # A dof's sensitivity to the coefficient. If it is a moment, that can exceed the profile.
    peaks = abs(formula.values(table[magic.points], magic.samples)).max(axis=1, keepdims=True)
    sensitivity = np.maximum(abs(profile), abs(snapshots / peaks).max(axis=0))
    errors = tuning.safety_factor * max(magic.error, tuning.data_tolerance) * sensitivity
    thetas = [formula.theta_at(point) for point in table[magic.points]]
    return [FieldColumn(theta, shape, errors) for theta, shape in zip(thetas, shapes)]
