"""A sparse Cholesky factorisation A = L L^T, by the multifrontal method.

It runs near the speed of dense BLAS, is real in the complex build too, and stops at its first pivot
that is not positive. So it is both the solver for definite matrices and the test for them.
`benchmarks/cholesky.py` compares it with MUMPS.

Every rank gives the whole matrix and gets the whole factor. The ranks of a communicator share the
work of a dear one by `subtrees`.
"""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ...common.progress import progress_bar
from ...kernels import blas, multifrontal
from ..discrete.parallel import broadcast, global_any
from .assembly_tree import AssemblyTree
from .subtrees import Subtree, share_subtrees

# So many columns share a pass over the factor. More gain little, and take more work space.
_COLUMNS_PER_PASS = 64
# The progress bar moves after so many operations, which take about a tenth of a second.
_FLOPS_PER_TICK = 4e9
# Panels travel between the ranks in messages of so many numbers, which bounds their buffers.
_MESSAGE_LENGTH = 2**21


class SparseCholesky:
    """The ``panels`` of a factor L with the structure ``tree``. Nothing here communicates.

    Example:
        >>> matrix = sp.csr_matrix([[4.0, 2.0], [2.0, 2.0]])
        >>> tree = AssemblyTree(matrix, order=np.arange(2))
        >>> factorize(tree, matrix, MPI.COMM_SELF).solve(np.array([[2.0], [0.0]])).ravel()
        array([ 1., -1.])
    """

    def __init__(self, tree: AssemblyTree, panels: np.ndarray) -> None:
        self._tree = tree
        self._panels = panels

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return A^-1 ``vectors`` (N, k), which is A^-T ``vectors`` too."""
        size, count = vectors.shape
        steps = self._tree.fronts.steps
        solutions = np.empty((count, size))
        passes = _even_slices(count)
        room = np.empty(size * min(count, _COLUMNS_PER_PASS), self._panels.dtype)
        for columns in passes:
            loads = np.ascontiguousarray(vectors.T[columns], float)
            block = room[: loads.size].reshape(size, len(loads))
            multifrontal.scatter_rows(loads, steps, block)
            multifrontal.substitute_forwards(*self._arguments_for(block))
            multifrontal.substitute_backwards(*self._arguments_for(block))
            multifrontal.gather_rows(block, steps, solutions[columns])
        return solutions.T

    def inverse_forms(self, rows: sp.csr_array) -> np.ndarray:
        """Return f^T A^-1 f = |L^-1 f|^2 for each of the ``rows`` f (m, N).

        A row with few entries visits only the supernodes above them. So rows that are close in the
        tree are solved for together.
        """
        by_steps = rows[:, self._tree.fronts.order]
        by_steps.sort_indices()
        nonzero = np.flatnonzero(np.diff(by_steps.indptr))
        in_tree_order = nonzero[np.argsort(by_steps.indices[by_steps.indptr[nonzero]])]
        forms = np.zeros(rows.shape[0])
        for group in _even_slices(len(nonzero)):
            block = by_steps[in_tree_order[group]].T.toarray(order="C")
            multifrontal.substitute_forwards(*self._arguments_for(block))
            forms[in_tree_order[group]] = np.einsum("ij,ij->j", block, block)
        return forms

    def _arguments_for(self, block: np.ndarray) -> tuple:
        """Return the arguments of a kernel that substitutes in the ``block`` (N, k)."""
        tree, dtype = self._tree, self._panels.dtype
        work = np.empty(block.shape[1] * tree.depths.max(), dtype)
        return tree.fronts, blas.routines(dtype), tree.panel_starts, self._panels, block, work


def factorize(tree: AssemblyTree, matrix: sp.csr_matrix, comm: MPI.Comm) -> SparseCholesky | None:
    """Return the factor of a symmetric ``matrix``, or None if it is not definite. Collective.

    The ``tree`` must cover the matrix, and be the same on all ranks of ``comm``. The factor has
    the precision of the matrix.
    """
    elimination = _Elimination(tree, matrix, tree.panel_starts, comm)
    if not elimination.run("factorisation"):
        return None
    elimination.exchange_panels()
    return SparseCholesky(tree, elimination.panels)


def has_positive_pivots(tree: AssemblyTree, matrix: sp.csr_matrix, comm: MPI.Comm) -> bool:
    """Return whether `factorize` would succeed. This holds one panel at a time. Collective."""
    overlapping = np.zeros_like(tree.panel_starts)
    overlapping[-1] = np.diff(tree.panel_starts).max()
    return _Elimination(tree, matrix, overlapping, comm).run("test of definiteness")


class _Elimination:
    """The numerical phase of Cholesky's method for a ``matrix``, shared by the ranks of ``comm``.

    ``panel_starts`` says where each panel goes in ``panels``, and ends with the length of that.
    """

    def __init__(
        self, tree: AssemblyTree, matrix: sp.csr_matrix, panel_starts: np.ndarray, comm: MPI.Comm
    ) -> None:
        self._tree = tree
        self._matrix = matrix
        self._panel_starts = panel_starts
        self._comm = comm
        self._subtrees = share_subtrees(tree, comm.size) if comm.size > 1 else []
        self.panels = np.empty(panel_starts[-1], matrix.dtype)
        self._updates = np.empty(tree.update_room, matrix.dtype)
        self._work = np.empty(2 * matrix.shape[0] + 1, np.int64)
        self._ticks_before = np.concatenate([[0], np.cumsum(tree.flops)]) // _FLOPS_PER_TICK

    def run(self, label: str) -> bool:
        """Return whether all pivots are positive, with a bar of this ``label``. Collective."""
        comm = self._comm
        with progress_bar(label, int(self._ticks_before[-1]), comm.rank) as self._bar:
            own_updates = self._eliminate_own_subtrees()
            if global_any(comm, own_updates is None):
                return False
            assert own_updates is not None
            return not global_any(comm, not self._eliminate_the_rest(own_updates))

    def exchange_panels(self) -> None:
        """Give every rank the panels of all subtrees. Collective."""
        for first, root, owner in self._subtrees:
            self._spread(self.panels[slice(*self._panel_starts[[first, root + 1]])], owner)

    def _eliminate_own_subtrees(self) -> dict[int, np.ndarray] | None:
        """Return the update of each of this rank's subtrees by its root, or None at a bad pivot."""
        updates = {}
        for subtree in self._subtrees:
            if subtree.owner == self._comm.rank:
                if not self._eliminate(subtree.first, subtree.root + 1):
                    return None
                updates[subtree.root] = self._update_of(subtree).copy()
        return updates

    def _eliminate_the_rest(self, own_updates: dict[int, np.ndarray]) -> bool:
        """Go through the tree in order, and fetch an update for each subtree. Collective."""
        is_definite, position = True, 0
        for subtree in self._subtrees:
            is_definite = is_definite and self._eliminate(position, subtree.first)
            if subtree.owner == self._comm.rank:
                self._update_of(subtree)[:] = own_updates.pop(subtree.root)
            else:
                self._show_progress(subtree.first, subtree.root + 1)
            self._spread(self._update_of(subtree), subtree.owner)
            position = subtree.root + 1
        return is_definite and self._eliminate(position, len(self._tree.widths))

    def _eliminate(self, first: int, stop: int) -> bool:
        """Compute the supernodes from ``first`` to before ``stop``. Return False at a bad pivot."""
        matrix = self._matrix
        pauses = first + 1 + np.flatnonzero(np.diff(self._ticks_before[first : stop + 1]))
        for start, end in pairwise([first, *pauses.tolist(), stop]):
            if not multifrontal.eliminate(
                self._tree.fronts,
                blas.routines(matrix.dtype),
                matrix.indptr,
                matrix.indices,
                np.ascontiguousarray(matrix.data),
                start,
                end,
                self._panel_starts,
                self.panels,
                self._updates,
                self._work,
            ):
                return False
            self._show_progress(start, end)
        return True

    def _show_progress(self, first: int, stop: int) -> None:
        self._bar.update(int(self._ticks_before[stop] - self._ticks_before[first]))

    def _update_of(self, subtree: Subtree) -> np.ndarray:
        """Return the part of the work space that holds the update of the subtree's root."""
        start = self._tree.fronts.update_starts[subtree.root]
        return self._updates[start : start + self._tree.depths[subtree.root] ** 2]

    def _spread(self, numbers: np.ndarray, owner: int) -> None:
        """Overwrite ``numbers`` by those of the rank ``owner``. Collective."""
        for start in range(0, len(numbers), _MESSAGE_LENGTH):
            part = numbers[start : start + _MESSAGE_LENGTH]
            received = broadcast(self._comm, part, owner)
            if self._comm.rank != owner:
                part[:] = received


def _even_slices(count: int) -> list[slice]:
    """Cut ``count`` columns into as few passes as can be, of like lengths."""
    passes = -(-count // _COLUMNS_PER_PASS)
    return [slice(count * j // passes, count * (j + 1) // passes) for j in range(passes)]
