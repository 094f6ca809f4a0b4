"""Dirichlet or initial data that are written as a UFL expression: split, and then checked."""

import numpy as np
from ufl import classes as uc

from ....parameters.expressions import times
from ....parameters.sampling import draw
from ...symbolic.splitting import split_expression
from ...symbolic.translation import Translator, has_parameters
from ..affine_field import AffineField
from ..parallel import global_max
from .inseparable import interpolant_on_dofs
from .interpolator import Interpolator

# A larger difference, relative to the terms that add up to the data, is a fault.
SPLIT_TOLERANCE = 1e-12
_CHECKS = 8


def affine_data(
    expression: uc.Expr, interpolator: Interpolator, translator: Translator, label: str
) -> AffineField:
    """``expression`` on the rows of ``interpolator``. Messages call it ``label``. Collective."""
    data, nearby = AffineField(len(interpolator.rows)), AffineField(interpolator.space.local_size)
    for (theta, varying), rest in split_expression(expression, translator, label).items():
        translator.check_linear_in_inputs(theta, varying, label)
        if varying is None:
            values = interpolator.compile(rest)()
            data.add(theta, interpolator.finite_on_rows(values, label))
            nearby.add(theta, np.where(np.isfinite(values), values, 0))
        else:
            for column in interpolant_on_dofs(varying, rest, interpolator, translator, label):
                data.add(times(theta, column.theta), column.values, column.errors)
    if has_parameters(expression):
        _check(expression, data, nearby, interpolator, translator, label)
    return data


def _check(
    expression: uc.Expr,
    data: AffineField,
    nearby: AffineField,
    interpolator: Interpolator,
    translator: Translator,
    label: str,
) -> None:
    """Refuse ``data`` that are not what DOLFINx interpolates from the whole ``expression``.

    A value may be all that is left of large ones that cancel, as k - k x at x = 1. So each is
    measured against the largest term of its own field of a mixed space, on the ``nearby`` dofs too.
    """
    space, rows, box = interpolator.space, interpolator.rows, translator.box
    as_written, fields = interpolator.compile(expression), space.part_labels()
    count = int(global_max(space.comm, fields)) + 1
    values, errors, nearby_values = data.values, data.errors, abs(nearby.values)
    for row in draw(box, 256, np.random.default_rng(1))[-_CHECKS:]:
        with translator.parameters_at(row):
            expected = as_written()[rows]
        weights = data.weights(row)
        if global_max(space.comm, ~np.isfinite(expected)) or not np.isfinite(weights).all():
            continue  # The split may be defined where the expression is not, as p / p is.
        sizes = nearby_values @ abs(nearby.weights(row))
        sizes[rows] = abs(values) @ abs(weights)
        peaks = np.array([global_max(space.comm, sizes[fields == i]) for i in range(count)])
        allowed = SPLIT_TOLERANCE * peaks[fields[rows]] + errors @ abs(weights)
        if global_max(space.comm, abs(values @ weights - expected) > allowed):
            raise ValueError(
                f"The affine terms of {label} differ from it as written at {box.describe(row)}, "
                "so no bound would hold. Write it as a sum of thetas times expressions without "
                "parameters, with floats for whole numbers."
            )
