"""Compares the affine Dirichlet data with what the user's conditions set in DOLFINx."""

import numpy as np

from ...parameters.expressions import Program
from ..discrete.complex_pairs import paired, unpaired
from ..discrete.dofs import Dofs
from ..discrete.parallel import global_max
from ..discrete.prescribed.expression_data import SPLIT_TOLERANCE
from ..symbolic.translation import Translator


def check_dirichlet_data(dofs: Dofs, translator: Translator, rows: np.ndarray) -> None:
    """Refuse data that is not what the conditions set at the parameter values ``rows``."""
    program = Program.of(dofs.thetas)
    for row in rows if dofs.conditions else ():
        factors = [translator.evaluate_with_ufl(c.factor, row[None])[0] for c in dofs.conditions]
        thetas = program(row[None])[0]
        if not np.isfinite([*factors, *thetas]).all():
            continue
        expected = np.full(dofs.space.local_size, np.nan)
        for factor, condition in zip(factors, dofs.conditions):
            data = condition.data_at(row)
            is_complex = dofs.space.rows_per_dof == 2
            expected[condition.rows] = (
                paired(factor * unpaired(data)) if is_complex else factor * data
            )
        affine = dofs.data @ (thetas * dofs.active_columns[1])
        affine[dofs.free] = np.nan
        # The real and the imaginary part of a product can each cancel.
        sizes = (abs(dofs.data) @ abs(thetas)).reshape(-1, dofs.space.rows_per_dof).sum(axis=1)
        allowed = SPLIT_TOLERANCE * sizes.repeat(dofs.space.rows_per_dof)
        wrong = ~np.isclose(affine, expected, 0, allowed, equal_nan=True)
        if global_max(dofs.comm, wrong):
            raise ValueError(
                "bcs: the Dirichlet data that was read is not what the conditions set at "
                f"{translator.box.describe(row)}. Give each as a pair (theta, bc) whose "
                "bc has fixed data."
            )
