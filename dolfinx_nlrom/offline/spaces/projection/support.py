"""The dofs that a term of the operator touches, such as those of one material or of one wall.

Products of a term with a basis need only these rows of the basis. Where the terms belong to
different parts of a body, all of them together then cost as much as one term on the whole of it.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...discrete.matrix import Matrix, row_starts

# A term that touches a larger fraction of the dofs is not worth a copy of its rows.
_MAX_FRACTION = 0.6


class Support(NamedTuple):
    """A term A on some of the dofs, outside which its rows and columns vanish.

    Attributes:
        rows: The indices of those dofs among this rank's free ones, or None if all are taken.
        matrix: A on those dofs.
        fraction: Their share of the free dofs on all ranks.
    """

    rows: np.ndarray | None
    matrix: Matrix
    fraction: float

    @classmethod
    def whole(cls, matrix: Matrix) -> "Support":
        """Return ``matrix`` on all the dofs."""
        return cls(None, matrix, 1.0)

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        """Return the rows of ``vectors`` (n, k) in the support. Both are stored by columns."""
        return vectors if self.rows is None else np.take(vectors.T, self.rows, axis=1).T

    def add_to(self, vectors: np.ndarray, restricted: np.ndarray) -> None:
        """Add the block ``restricted``, which has the rows of the support, to ``vectors``."""
        if self.rows is None:
            vectors += restricted
            return
        for vector, summand in zip(vectors.T, restricted.T):
            vector[self.rows] += summand


# The support of each term that has been asked for, or None if it is too large.
_known_supports: WeakKeyDictionary[Matrix, Support | None] = WeakKeyDictionary()


def support_of(matrix: Matrix) -> Support:
    """Return ``matrix`` on the dofs that it touches, or on all if it touches most. Collective."""
    if matrix not in _known_supports:
        _known_supports[matrix] = _find_support(matrix)
    return _known_supports[matrix] or Support.whole(matrix)


def _find_support(matrix: Matrix) -> Support | None:
    # Even a symmetric matrix may have a rounding error in a column whose row is empty.
    is_touched = matrix.abs_row_sums() > 0
    if row_starts(matrix.comm, int(is_touched.sum()))[-1] > _MAX_FRACTION * matrix.size:
        return None
    is_touched |= matrix.transpose().abs_row_sums() > 0
    rows = np.flatnonzero(is_touched)
    starts = row_starts(matrix.comm, len(rows))
    if not 0 < starts[-1] <= _MAX_FRACTION * matrix.size:
        return None
    new_indices = np.where(is_touched, np.cumsum(is_touched) - 1, -1)
    return Support(rows, matrix.renumber(new_indices, starts), starts[-1] / matrix.size)
