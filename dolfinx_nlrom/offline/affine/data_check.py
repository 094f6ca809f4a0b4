"""Compares the affine Dirichlet data with what the user's conditions set in DOLFINx."""

import numpy as np

from ...online.expressions import Program
from ..discrete.dofs import Dofs
from ..discrete.parallel import largest
from ..symbolic.translation import Translator

# A larger difference, relative to the terms that add up to a dof's value, is a fault.
_FAULT = 1e-12


def check_dirichlet_data(dofs: Dofs, translator: Translator, rows: np.ndarray) -> None:
    """Refuse data that is not what the conditions set at the parameter values ``rows``."""
    program = Program.of(dofs.thetas)
    for row in rows if dofs.conditions else ():
        expected = dofs.space.zeros()
        dofs.space.rows_of(expected)[:] = np.nan
        factors = [translator.evaluate(c.factor, row[None])[0] for c in dofs.conditions]
        thetas = program(row[None])[0]
        if not np.isfinite([*factors, *thetas]).all():
            continue
        with translator.parameters_at(row):
            for factor, condition in zip(factors, dofs.conditions):
                condition.set(expected, factor)
        expected, found = dofs.space.rows_of(expected), dofs.data @ (thetas * dofs.phases[1])
        found[dofs.free] = np.nan
        # The real and the imaginary part of a product can each cancel.
        sizes = (abs(dofs.data) @ abs(thetas)).reshape(-1, dofs.space.width).sum(axis=1)
        allowed = _FAULT * sizes.repeat(dofs.space.width)
        wrong = ~np.isclose(found, expected, 0, allowed, equal_nan=True)
        if largest(dofs.comm, wrong):
            raise ValueError(
                "bcs: the Dirichlet data that was read is not what the conditions set at "
                f"{translator.box.describe(row)}. Give each as a pair (theta, bc) whose "
                "bc has fixed data."
            )
