"""As few affine terms as a sum really has, by the rank of its thetas and of its forms."""

from mpi4py import MPI

import numpy as np

from ...online.box import Box
from ...online.expressions import Expression, number, times, total
from ..discrete.assembly import Assembled
from ..discrete.matrix import ROUNDING, combine
from ..discrete.parallel import gathered, largest, on_root
from ..symbolic.dependence import Relations, among_columns, among_thetas

Pair = tuple[Expression, Assembled]


def fewest(terms: list[Pair], box: Box, comm: MPI.Comm) -> list[Pair]:
    """Terms with the same sum, whose forms are independent and whose thetas are. Collective."""
    while len(terms) > 1:
        count = len(terms)
        thetas, forms = zip(*terms)
        kept, weights = _among_forms(forms, comm)
        terms = [
            (total([times(number(w), t) for w, t in zip(row, thetas) if w]), forms[k])
            for k, row in zip(kept, weights)
        ]
        thetas, forms = zip(*terms)
        kept, weights = on_root(comm, lambda: among_thetas(list(thetas), box))  # noqa: B023
        terms = [
            (thetas[k], combine(row[row != 0], [f for f, w in zip(forms, row) if w]))
            for k, row in zip(kept, weights)
        ]
        if len(terms) == count:
            break
    return terms


def _among_forms(forms: tuple[Assembled, ...], comm: MPI.Comm) -> Relations:
    """The relations among the forms' actions on a random vector, with all rows made alike."""
    table = np.stack([form.action.values for form in forms], axis=1)
    sizes = np.stack([form.action.sizes for form in forms], axis=1)
    peaks = np.array([largest(comm, column) for column in sizes.T])
    rows = (sizes / peaks).max(axis=1)
    # Entries that are all rounding must not be blown up.
    table /= np.maximum(rows, 1e-3)[:, None]
    triangles = gathered(comm, np.linalg.qr(table, mode="r"))
    found = on_root(comm, lambda: among_columns(np.vstack(triangles)))
    # A soft region counts for little above. So each relation has to hold row by row too.
    kept, weights = found
    misses = abs(table[:, kept] @ weights - table) * np.maximum(rows, 1e-3)[:, None]
    allowed = 64 * ROUNDING * (sizes[:, kept] @ abs(weights) + sizes)
    every = np.eye(len(forms))
    for j in set(range(len(forms))) - set(kept):
        if not largest(comm, misses[:, j] > allowed[:, j]):
            every[j, j], every[kept, j] = 0, weights[:, j]
    kept = np.flatnonzero(every.diagonal()).tolist()
    return Relations(kept, every[kept])
