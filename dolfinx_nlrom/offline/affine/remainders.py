"""Measures what would be dropped from a form, as a share of that form's own sizes.

Each part is compared in the scaling of the dofs, and as the bound allows for its rounding. So a
remainder with a small share is covered once that share is added to the allowance.
"""

from collections.abc import Sequence

import numpy as np

from ..discrete.assembly.assembler import AssembledForm, Assembler
from ..discrete.matrix import Matrix
from ..discrete.parallel import global_max, global_sum

_TINY = 1e-300


def share_of_linear(remainder: AssembledForm[np.ndarray], assembler: Assembler) -> float:
    """The largest ratio of an entry of ``remainder`` to the sizes in its action. Collective."""
    comm, sizes = assembler.comm, remainder.action.sizes + _TINY
    on_data = global_sum(comm, sizes @ abs(assembler.dofs.data)) + _TINY
    shares = abs(remainder.action.values) / sizes, abs(remainder.corner) / on_data
    return global_max(comm, np.concatenate(shares))


def share_of_bilinear(
    remainder: AssembledForm[Matrix], columns: np.ndarray, reach: np.ndarray, assembler: Assembler
) -> float:
    """The largest share that a row, a column or a part on the Dirichlet data of ``remainder`` has.

    Collective.

    Args:
        remainder: Its action has the sizes of the rows of the forms that it is left of.
        columns: The sizes (n,) of their free columns.
        reach: The `reach_of_data` in the sum that they belong to.
        assembler: Has the dofs and their scales.
    """
    comm, dofs, action = assembler.comm, assembler.dofs, remainder.action
    rows, majorant = action.sizes[dofs.free] + _TINY, action.majorant[dofs.free] + _TINY
    energies = np.sqrt(global_sum(comm, action.majorant @ dofs.data**2))
    shares = [
        remainder.free.majorant() / rows,
        remainder.free.transpose().majorant() / np.maximum(columns, majorant),
        abs(remainder.sides) / (np.outer(majorant / remainder.free.scales, reach) + _TINY),
        abs(remainder.corner) / (np.outer(energies, energies) + _TINY),
    ]
    return global_max(comm, np.concatenate([share.ravel() for share in shares]))


def reach_of_data(forms: Sequence[AssembledForm[Matrix]], assembler: Assembler) -> np.ndarray:
    """How large each column g of the Dirichlet data is for the free rows of ``forms``, shape (G,).

    It is the largest ratio of an entry of A g or A^T g to the size of that row of A. Collective.
    """
    reach = np.zeros(len(assembler.dofs.thetas))
    for form in forms:
        rows = form.action.majorant[assembler.dofs.free] / form.free.scales + _TINY
        ratios = abs(form.sides).max(axis=0).T / rows
        reach = np.maximum(reach, [global_max(assembler.comm, row) for row in ratios])
    return reach
