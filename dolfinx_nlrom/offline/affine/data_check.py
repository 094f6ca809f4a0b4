"""Compares the affine Dirichlet data with what the user's conditions set in DOLFINx.

This is the self-check of the conditions. The package has read them as sum_g theta_g(mu) data_g. The
other side is each condition's own values at the parameters, times the user's factor as UFL
evaluates it.
"""

import numpy as np

from ...parameters.expressions import Program
from ..discrete.complex_pairs import paired, unpaired
from ..discrete.dofs import Dofs
from ..discrete.parallel import global_any
from ..discrete.prescribed.expression_data import SPLIT_TOLERANCE
from ..symbolic.translation import Translator


def check_dirichlet_data(dofs: Dofs, translator: Translator, rows: np.ndarray) -> None:
    """Refuse data that is not what the conditions set at the ``rows`` of parameter values.

    A row at which a factor is undefined is skipped. Collective.
    """
    if not dofs.conditions:
        return
    program = Program.of(dofs.thetas)
    for row in rows:
        factors = [
            translator.evaluate_with_ufl(condition.factor, row[None])[0]
            for condition in dofs.conditions
        ]
        thetas = program(row[None])[0]
        if not np.isfinite([*factors, *thetas]).all():
            continue
        as_written = _data_as_written(dofs, factors, row)
        as_read = dofs.data @ (thetas * dofs.active_columns.after_start)
        as_read[dofs.free] = np.nan
        allowed = SPLIT_TOLERANCE * _summand_sizes(dofs, thetas)
        agrees = np.isclose(as_read, as_written, rtol=0, atol=allowed, equal_nan=True)
        if global_any(dofs.comm, ~agrees):
            raise ValueError(
                "bcs: the Dirichlet data that was read is not what the conditions set at "
                f"{translator.box.describe(row)}. Give each as a pair (theta, bc) whose "
                "bc has fixed data."
            )


def _data_as_written(dofs: Dofs, factors: list[complex], row: np.ndarray) -> np.ndarray:
    """Return what the conditions set on the owned dofs, with NaN on the free ones."""
    values = np.full(dofs.space.local_size, np.nan)
    for factor, condition in zip(factors, dofs.conditions):
        data = condition.data_at(row)
        if dofs.space.is_complex:
            values[condition.rows] = paired(factor * unpaired(data))
        else:
            values[condition.rows] = factor * data
    return values


def _summand_sizes(dofs: Dofs, thetas: np.ndarray) -> np.ndarray:
    """Return sum_g |theta_g| |data_g| on each owned row, which is the scale of its rounding.

    The real and the imaginary part of a product can each cancel, so the two rows of a complex dof
    both get the sum of their sizes.
    """
    rows_per_dof = dofs.space.rows_per_dof
    by_row = abs(dofs.data) @ abs(thetas)
    return by_row.reshape(-1, rows_per_dof).sum(axis=1).repeat(rows_per_dof)
