"""The dofs that a term of the operator touches, such as those of one material or of one wall.

Products of a term with a basis need only these rows of the basis. Where the terms belong to
different parts of a body, all of them together then cost as much as one term on the whole of it.
"""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...discrete.matrix import Matrix, row_starts

# A term that touches a larger fraction of the dofs is not worth a copy of its rows.
_MAX_FRACTION = 0.6
# The copies of a block on all supports may together be this many times as large as the block.
_MAX_COPIES = 2.0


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
        """Return the rows in the support of ``vectors``: (n,), or (n, k) and stored by columns."""
        return vectors if self.rows is None else np.take(vectors.T, self.rows, axis=-1).T

    def add_to(self, vectors: np.ndarray, restricted: np.ndarray) -> None:
        """Add the block ``restricted``, which has the rows of the support, to ``vectors``."""
        if self.rows is None:
            vectors += restricted
            return
        for vector, summand in zip(vectors.T, restricted.T):
            vector[self.rows] += summand


def multiply_each(matrices: Sequence[Matrix], blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each of the ``matrices`` times its own one of the ``blocks``. Collective.

    A support may lie on few ranks. So all local products come first, and no rank waits in between.
    """
    products = [matrix.local_product(block) for matrix, block in zip(matrices, blocks)]
    for matrix, block, product in zip(matrices, blocks, products):
        matrix.add_remote_product(block, product)
    return products


def group_supports(matrices: Sequence[Matrix]) -> list[dict[int, Support]]:
    """Return the support of each of the ``matrices`` by its position, in groups. Collective.

    The terms of a group are to be worked on together, so that all ranks have work. The first group
    has the smallest supports, as far as memory allows. Any other term is alone, on all dofs.
    """
    supports = [_support_of(matrix) for matrix in matrices]
    smallest: dict[int, Support] = {}
    others = []
    copies = 0.0
    for p in np.argsort([support.fraction for support in supports], kind="stable").tolist():
        copies += supports[p].fraction
        if supports[p].rows is not None and copies <= _MAX_COPIES:
            smallest[p] = supports[p]
        else:
            others.append({p: Support.whole(matrices[p])})
    return [smallest, *others] if smallest else others


# The support of each term that has been asked for, or None if it is too large.
_known_supports: WeakKeyDictionary[Matrix, Support | None] = WeakKeyDictionary()


def _support_of(matrix: Matrix) -> Support:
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
