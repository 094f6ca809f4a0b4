"""Empirical interpolation of data on dofs, in which parameters and x cannot be separated.

The data are h(x, mu) g(x), with a scalar h such as sin(k x), and a *profile* g that has no
parameter. With M magic points x_m and their cardinal functions q_m,

    h(x, mu) g(x)  ~  sum_m h(x_m, mu) q_m(x) g(x).

So the thetas are the formula of h at those points. Each column q_m g is a combination of DOLFINx's
interpolants of h g at M parameter values, which makes it right for any element.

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
    inseparable: uc.Expr,
    profile: uc.Expr,
    interpolator: Interpolator,
    translator: Translator,
    label: str,
) -> list[FieldColumn]:
    """Return columns that approximate h g on the rows of ``interpolator``. Collective.

    Args:
        inseparable: The real scalar h(x, mu).
        profile: The expression g(x), which has the shape of the data.
        interpolator: Interpolates on the dofs of the data.
        translator: Has the parameter box, and the tolerances in its ``tuning``.
        label: What messages call the data.
    """
    tuning = translator.tuning
    profile_values = interpolator.finite_on_rows(interpolator.interpolate(profile), label)
    coefficient = InseparableCoefficient(inseparable, translator, label)
    table = _candidate_points(coefficient, profile_values, interpolator)
    if not len(table):
        return []
    stride = len(table) // tuning.search_points + 1
    table = table[::stride]

    magic = on_root(
        interpolator.space.comm, lambda: coefficient.find_magic_points(table, tuning.data_tolerance)
    )
    if magic.error > tuning.worst_data_error:
        raise ValueError(
            f"In {label} a parameter cannot be separated from x, in `{inseparable!s:.80}`, and "
            f"{len(magic.points)} of at most {tuning.max_interpolation_terms} terms interpolate it "
            f"only to {magic.error:.0e}. Narrow the parameter's range, or make the data smoother."
        )
    if not len(magic.points):
        return []
    points = table[magic.points]

    snapshots = _snapshots(inseparable * profile, magic.samples, interpolator, translator, label)
    columns = magic.cardinal @ scipy.linalg.solve_triangular(magic.lower, snapshots, lower=True)

    # An error in h changes a dof by its sensitivity. That of a nodal dof is the profile there, and
    # that of a moment can be larger, which the snapshots show.
    peaks = abs(coefficient.values(points, magic.samples)).max(axis=1, keepdims=True)
    sensitivities = np.maximum(abs(profile_values), abs(snapshots / peaks).max(axis=0))
    errors = tuning.safety_factor * max(magic.error, tuning.data_tolerance) * sensitivities
    return [
        FieldColumn(coefficient.theta_at(point), values, errors)
        for point, values in zip(points, columns)
    ]


def _candidate_points(
    coefficient: InseparableCoefficient, profile_values: np.ndarray, interpolator: Interpolator
) -> np.ndarray:
    """Return the distinct points of all ranks at which the data read the ``coefficient``.

    A point is given by the values of the coefficient's leaves, so the shape is (points, leaves).
    Collective.
    """
    if interpolator.is_nodal:
        local_table = interpolator.at_dofs(coefficient.leaves)[profile_values != 0]
    else:
        local_table = interpolator.at_points(coefficient.leaves)
    return np.unique(np.vstack(allgather(interpolator.space.comm, local_table)), axis=0)


def _snapshots(
    expression: uc.Expr,
    samples: np.ndarray,
    interpolator: Interpolator,
    translator: Translator,
    label: str,
) -> np.ndarray:
    """Interpolate ``expression`` at the parameter values ``samples``: shape (samples, rows)."""
    interpolate = interpolator.compile(expression)
    snapshots = np.empty((len(samples), len(interpolator.rows)))
    for j, sample in enumerate(samples):
        with translator.parameters_at(sample):
            snapshots[j] = interpolator.finite_on_rows(interpolate(), label)
    return snapshots
