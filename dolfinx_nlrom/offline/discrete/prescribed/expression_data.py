"""Dirichlet or initial data that are written as a UFL expression, as an affine sum on the dofs.

The expression is split into terms theta(mu) h(x, mu) g(x). Where there is no inseparable factor h,
DOLFINx interpolates g, and that is one column. Otherwise `inseparable` makes several. The sum is
then compared with DOLFINx's interpolation of the whole expression at some parameter values, so
that a fault in the splitting cannot reach a certified bound.
"""

import numpy as np
from ufl import classes as uc

from ....parameters.expressions import times
from ....parameters.sampling import draw
from ...symbolic.inspection import has_parameters
from ...symbolic.splitting import split_expression
from ...symbolic.translation import Translator
from ..affine_field import AffineField
from ..parallel import global_any, global_max
from .inseparable import interpolant_on_dofs
from .interpolator import Interpolator

# An affine sum may differ from the data as written by this share of the terms that add up to it.
SPLIT_TOLERANCE = 1e-12
# The comparison is made at the last few points of a design, whose first ones are the box's corners.
_DESIGN_SIZE = 256
_DESIGN_SEED = 1
_COMPARISONS = 8


def affine_data(
    expression: uc.Expr, interpolator: Interpolator, translator: Translator, label: str
) -> AffineField:
    """Return ``expression`` on the rows of ``interpolator``, as a checked affine sum. Collective.

    Messages call the expression ``label``.
    """
    data = AffineField(len(interpolator.rows))
    # The separable terms on all rows of the cells around those, which give the check its scale.
    nearby = AffineField(interpolator.space.local_size)
    terms = split_expression(expression, translator, label)
    for (theta, inseparable), profile in terms.items():
        translator.check_linear_in_inputs(theta, inseparable, label)
        if inseparable is None:
            values = interpolator.interpolate(profile)
            data.add(theta, interpolator.finite_on_rows(values, label))
            nearby.add(theta, np.where(np.isfinite(values), values, 0))
        else:
            columns = interpolant_on_dofs(inseparable, profile, interpolator, translator, label)
            for column in columns:
                data.add(times(theta, column.theta), column.values, column.errors)
    if has_parameters(expression):
        _check_split(expression, data, nearby, interpolator, translator, label)
    return data


def _check_split(
    expression: uc.Expr,
    data: AffineField,
    nearby: AffineField,
    interpolator: Interpolator,
    translator: Translator,
    label: str,
) -> None:
    """Refuse ``data`` that are not what DOLFINx interpolates from the whole ``expression``.

    A value may be all that is left of large ones that cancel, as k - k x is at x = 1. So each is
    measured against the largest sum of absolute terms in its own part of a mixed space, on the
    ``nearby`` dofs too. Data from empirical interpolation may also differ by their estimated error.
    """
    comm = interpolator.space.comm
    rows = interpolator.rows
    interpolate_as_written = interpolator.compile(expression)
    parts = interpolator.space.part_labels()
    part_count = int(global_max(comm, parts)) + 1
    values = data.values
    errors = data.errors
    nearby_sizes = abs(nearby.values)

    design = draw(translator.box, _DESIGN_SIZE, np.random.default_rng(_DESIGN_SEED))
    for sample in design[-_COMPARISONS:]:
        with translator.parameters_at(sample):
            expected = interpolate_as_written()[rows]
        weights = data.weights(sample)
        if global_any(comm, ~np.isfinite(expected)) or not np.isfinite(weights).all():
            continue  # The split may be defined where the expression is not, as p / p is.
        sizes = nearby_sizes @ abs(nearby.weights(sample))
        sizes[rows] = abs(values) @ abs(weights)
        peaks = np.array([global_max(comm, sizes[parts == part]) for part in range(part_count)])
        allowed = SPLIT_TOLERANCE * peaks[parts[rows]] + errors @ abs(weights)
        if global_any(comm, abs(values @ weights - expected) > allowed):
            raise ValueError(
                f"The affine terms of {label} differ from it as written at "
                f"{translator.box.describe(sample)}, so no bound would hold. Write it as a sum of "
                "thetas times expressions without parameters, with floats for whole numbers."
            )
