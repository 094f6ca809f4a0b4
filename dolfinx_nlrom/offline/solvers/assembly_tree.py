"""The symbolic analysis of a sparse Cholesky factor: its supernodes, and the tree that they form.

`kernels.multifrontal` defines supernodes, fronts, panels and updates. An analysis depends on the
pattern alone, and serves every matrix whose entries have a place in its fronts. Nothing here
communicates.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...kernels import elimination, multifrontal
from .costs import FactorSize

# A supernode is merged into its parent if that stores at most so many more zeros for each row of
# its update, and so many besides. Zeros cost arithmetic, and small supernodes cost copies.
_ZEROS_PER_ROW = 4.0
_ZEROS_PER_FRONT = 32.0


class AssemblyTree:
    """The structure of the factor of a symmetric ``pattern``, whose rows are taken in ``order``.

    The order is changed only in ways that cause no fill, but for that of merged supernodes.

    Attributes:
        fronts: The structure, as the kernels read it.
        parents: The parent of each of the S supernodes, or -1 for a root.
        widths: The number of columns of each.
        depths: The number of rows below each.
        panel_starts: Where each panel starts in the factor, and then its length, shape (S + 1,).
        update_room: The length of the work space for the updates.
    """

    def __init__(self, pattern: sp.csr_matrix, order: np.ndarray) -> None:
        order, column_parents = _in_postorder(pattern, order.astype(np.int64))
        counts = _column_counts(pattern, order, column_parents)
        top_of_column = _merged_columns(column_parents, counts)
        tops, front_of_column, self.widths = np.unique(
            top_of_column, return_inverse=True, return_counts=True
        )
        self.depths = counts[tops]
        self.parents = np.where(column_parents[tops] < 0, -1, front_of_column[column_parents[tops]])
        self.panel_starts = _starts(self.widths * (self.widths + self.depths))
        update_starts, self.update_room = self._place_updates()

        order = order[np.argsort(front_of_column, kind="stable")]
        children = np.argsort(self.parents, kind="stable")[np.count_nonzero(self.parents < 0) :]
        self.fronts = multifrontal.Fronts(
            order=order,
            steps=_inverse(order),
            column_starts=_starts(self.widths),
            row_starts=_starts(self.depths),
            rows=self._rows_below(pattern, order),
            child_starts=_starts(np.bincount(self.parents[children], minlength=len(tops))),
            children=children,
            update_starts=update_starts,
        )

    @cached_property
    def flops(self) -> np.ndarray:
        """The floating-point operations of each supernode, shape (S,)."""
        w, r = self.widths.astype(float), self.depths.astype(float)
        return w**3 / 3 + w**2 * r + w * r**2

    @property
    def size(self) -> FactorSize:
        """The numbers that the factor stores, and the operations that compute them."""
        return FactorSize(float(self.panel_starts[-1]), float(self.flops.sum()))

    def covers(self, matrix: sp.csr_matrix) -> bool:
        """Return whether the symmetric ``matrix`` can be factored with this structure."""
        marks = np.full(len(self.fronts.order), -1)
        return matrix.shape[0] == len(marks) and multifrontal.covers(
            self.fronts, matrix.indptr, matrix.indices, marks
        )

    def _place_updates(self) -> tuple[np.ndarray, int]:
        """Return the start of each update in the work space, and the length of that."""
        sizes = self.depths**2
        sides, starts = np.zeros((2, len(sizes)), np.int64)
        elimination.stack_updates(self.parents, sizes, sides, starts, np.zeros(2, np.int64))
        starts += sides * (starts + sizes)[sides == 0].max()
        return starts, int((starts + sizes).max())

    def _rows_below(self, pattern: sp.csr_matrix, order: np.ndarray) -> np.ndarray:
        """Return the rows below all supernodes, one supernode after the other."""
        count = len(self.widths)
        rows = np.empty(self.depths.sum(), np.int64)
        elimination.list_rows(
            pattern.indptr,
            pattern.indices,
            order,
            _inverse(order),
            front_of_step=np.repeat(np.arange(count), self.widths),
            front_parents=self.parents,
            cursors=_starts(self.depths),
            last_rows=np.full(count, -1),
            rows=rows,
        )
        return rows


def symmetric_pattern(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Return the boolean matrix that is true where ``matrix`` or its transpose stores an entry."""
    is_stored = np.ones(len(matrix.indices), bool)
    pattern = sp.csr_matrix((is_stored, matrix.indices, matrix.indptr), matrix.shape)
    return pattern + pattern.T.tocsr()


def _in_postorder(pattern: sp.csr_matrix, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an order with the same fill in which subtrees are ranges, and its elimination tree."""
    parents, work, numbers = np.empty((3, len(order)), np.int64)
    elimination.find_parents(pattern.indptr, pattern.indices, order, _inverse(order), parents, work)
    elimination.number_in_postorder(parents, np.ones_like(parents), numbers)
    old_steps = _inverse(numbers)
    return order[old_steps], np.where(parents < 0, -1, numbers[parents])[old_steps]


def _column_counts(pattern: sp.csr_matrix, order: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return the number of entries below the diagonal in each column of the factor."""
    counts, *work = np.empty((3, len(order)), np.int64)
    elimination.count_columns(
        pattern.indptr, pattern.indices, order, _inverse(order), parents, counts, *work
    )
    return counts


def _merged_columns(parents: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the last column of the supernode of each column."""
    # The longest child has the first chance to merge, since it brings the fewest zeros.
    children = np.lexsort((-counts, parents))[np.count_nonzero(parents < 0) :]
    widths, tops = np.ones((2, len(parents)), np.int64)
    elimination.merge_columns(
        parents, counts, children, _ZEROS_PER_ROW, _ZEROS_PER_FRONT, widths, tops
    )
    return tops


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Return where pieces of these ``lengths`` start in a row, and then where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)])
