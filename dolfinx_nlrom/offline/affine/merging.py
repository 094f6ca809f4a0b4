"""As few affine terms as a sum really has, by the rank of its thetas and of its forms."""

from typing import NamedTuple

import numpy as np

from ...online.box import Box
from ...online.expressions import Expression, number, times, total
from ..discrete.assembly import Assembled
from ..discrete.dofs import Dofs
from ..discrete.matrix import ROUNDING, Matrix, combine
from ..discrete.parallel import gathered, largest, on_root, summed
from ..symbolic.dependence import Relations, among_columns, among_thetas

Pair = tuple[Expression, Assembled]
# A relation among forms may miss by this share of a row, which is the rounding of a few sums.
_SAME = 64 * ROUNDING


class Merged(NamedTuple):
    """The ``terms``, and the largest share of a row by which their sum ``misses`` the old one."""

    terms: list[Pair]
    misses: float


def fewest(terms: list[Pair], box: Box, dofs: Dofs) -> Merged:
    """Terms with the same sum, whose forms are independent and whose thetas are. Collective."""
    misses = 0.0
    while len(terms) > 1:
        count = len(terms)
        thetas, forms = zip(*terms)
        (kept, weights), miss = _among_forms(forms, dofs)
        terms = [
            (total([times(number(w), t) for w, t in zip(row, thetas) if w]), forms[k])
            for k, row in zip(kept, weights)
        ]
        thetas, forms = zip(*terms)
        kept, weights = on_root(dofs.comm, lambda: among_thetas(list(thetas), box))  # noqa: B023
        terms = [
            (thetas[k], combine(row[row != 0], [f for f, w in zip(forms, row) if w]))
            for k, row in zip(kept, weights)
        ]
        misses += miss
        if len(terms) == count:
            break
    return Merged(terms, misses)


def _among_forms(forms: tuple[Assembled, ...], dofs: Dofs) -> tuple[Relations, float]:
    """The relations that hold entry by entry, and the largest `_miss` of one.

    The forms' actions on a random vector only suggest them: on few dofs, the actions of
    independent matrices are dependent too.
    """
    table = np.stack([form.action.values for form in forms], axis=1)
    sizes = np.stack([form.action.sizes for form in forms], axis=1)
    peaks = np.array([largest(dofs.comm, column) for column in sizes.T])
    # All rows are made alike, but entries that are all rounding must not be blown up.
    table /= np.maximum((sizes / peaks).max(axis=1), 1e-3)[:, None]
    triangles = gathered(dofs.comm, np.linalg.qr(table, mode="r"))
    kept, weights = on_root(dofs.comm, lambda: among_columns(np.vstack(triangles)))
    misses = np.zeros(len(forms))
    for j in sorted(set(range(len(forms))) - set(kept)):
        used = np.flatnonzero(weights[:, j])
        difference = combine([-1, *weights[used, j]], [forms[j], *(forms[kept[k]] for k in used)])
        misses[j] = _miss(difference, dofs)
    return Relations(kept, weights).without(~(misses <= _SAME)), misses[misses <= _SAME].max()


def _miss(difference: Assembled, dofs: Dofs) -> float:
    """The largest entry of each part of ``difference``, over the sizes that were summed there."""
    sizes, data = difference.action.sizes + 1e-300, abs(dofs.data)
    shares, corner = [abs(difference.action.values) / sizes], summed(dofs.comm, sizes @ data)
    if isinstance(difference.free, Matrix):
        peaks = np.array([largest(dofs.comm, column) for column in data.T])
        shares.append(difference.free.row_sums() / sizes[dofs.free])
        shares.append(abs(difference.sides) / (np.outer(sizes[dofs.free], peaks) + 1e-300))
        corner = np.maximum(np.outer(corner, peaks), np.outer(peaks, corner))
    shares.append(abs(difference.corner) / (corner + 1e-300))
    return largest(dofs.comm, np.concatenate([share.ravel() for share in shares]))
