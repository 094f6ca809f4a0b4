"""Measures what would be dropped from a form, as a share of that form's own sizes.

A *remainder* is a combination of forms that should vanish, such as a form less the others that it
is merged into. Each of its parts is compared in the scaling of the dofs, and with the sizes for
which the error bound allows rounding. So a remainder with a small share is covered once that share
is added to the allowance.

Below, g is a column of the Dirichlet data, of which there are G, and n counts the free dofs.
"""

from collections.abc import Sequence

import numpy as np

from ..discrete.assembly.assembled_form import AssembledForm
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import Matrix
from ..discrete.parallel import global_max, global_sum

# It stands in for a size of zero in a denominator, so that 0 / 0 counts as zero.
TINY = 1e-300


def share_of_linear(remainder: AssembledForm[np.ndarray], assembler: Assembler) -> float:
    """Return the largest share that an entry or a value l(g) of a linear ``remainder`` has.

    The sizes that they are held against are those in its action, which are the sums of the
    absolute values of the forms that it is left of. Collective.
    """
    comm = assembler.comm
    sizes = remainder.action.sizes + TINY
    sizes_on_data = global_sum(comm, sizes @ abs(assembler.dofs.data)) + TINY
    entry_shares = abs(remainder.action.values) / sizes
    data_shares = abs(remainder.corner) / sizes_on_data
    return global_max(comm, np.concatenate([entry_shares, data_shares]))


def share_of_bilinear(
    remainder: AssembledForm[Matrix],
    column_sizes: np.ndarray,
    data_sizes: np.ndarray,
    assembler: Assembler,
) -> float:
    """Return the largest share that any part of a bilinear ``remainder`` has. Collective.

    The parts are its free rows, its free columns, the couplings a(g, v) and a(v, g) of the
    Dirichlet data to the free dofs, and the energies a(g, g).

    Args:
        remainder: Its action has the sizes of the rows of the forms that it is left of.
        column_sizes: The sizes (n,) of the free columns of those forms.
        data_sizes: The `effective_data_sizes` in the sum that they belong to.
        assembler: Has the dofs and their scales.
    """
    comm, dofs, action = assembler.comm, assembler.dofs, remainder.action
    row_sizes = action.sizes[dofs.free] + TINY
    majorant = action.majorant[dofs.free] + TINY
    data_norms = np.sqrt(global_sum(comm, action.majorant @ dofs.data**2))

    row_shares = remainder.free.majorant() / row_sizes
    column_shares = remainder.free.transpose().majorant() / np.maximum(column_sizes, majorant)
    coupling_sizes = np.outer(majorant / remainder.free.scales, data_sizes)
    coupling_shares = abs(remainder.sides) / (coupling_sizes + TINY)
    energy_shares = abs(remainder.corner) / (np.outer(data_norms, data_norms) + TINY)
    shares = [row_shares, column_shares, coupling_shares.ravel(), energy_shares.ravel()]
    return global_max(comm, np.concatenate(shares))


def effective_data_sizes(
    forms: Sequence[AssembledForm[Matrix]], assembler: Assembler
) -> np.ndarray:
    """Return how large each g is for the free rows of the bilinear ``forms``, shape (G,).

    It is the largest ratio of an entry of A g or A^T g to the size of that row of A, over the
    matrices A of the forms. Collective.
    """
    data_sizes = np.zeros(len(assembler.dofs.thetas))
    for form in forms:
        row_sizes = form.action.majorant[assembler.dofs.free] / form.free.scales + TINY
        ratios = abs(form.sides).max(axis=0).T / row_sizes
        largest_ratios = [global_max(assembler.comm, of_column) for of_column in ratios]
        data_sizes = np.maximum(data_sizes, largest_ratios)
    return data_sizes
