"""The numerical phase of a sparse Cholesky factorisation A = L L^T, and solves with L.

Consecutive columns of L that share their rows form a *supernode*. With w columns, and r rows below
them, it is computed from a dense *front* of the order w + r:

    | F11      |        L11 L11^T = F11,     L21 = F21 L11^-T,     U = F22 - L21 L21^T.
    | F21  F22 |

The front is the sum of A's entries in those columns, and of the *updates* U of its children in the
elimination tree. The *panel* [L11; L21] and the update are stored by columns, and only their lower
triangles mean anything. A is given by the ``pointers``, ``columns`` and ``entries`` of the CSR
format. Of a pair A_ij and A_ji, the one in the row that is eliminated first is read.
"""

from typing import NamedTuple

import numpy as np
from numba import intp

from .blas import LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED, Routines, at, call
from .jit import helper, jit


class Fronts(NamedTuple):
    """The structure of a factor with N columns in S supernodes, which are in postorder.

    Attributes:
        order: The row of A that each step eliminates, shape (N,).
        steps: The inverse of that permutation.
        column_starts: The first step of each supernode, and then N, shape (S + 1,).
        row_starts: Where the rows of each supernode start in ``rows``, shape (S + 1,).
        rows: The steps of the rows below each supernode, rising.
        child_starts: Where the children of each supernode start in ``children``, shape (S + 1,).
        children: The supernodes that have a parent, sorted by it.
        update_starts: The place of each update in the work space, shape (S,). It stays there until
            its parent is done, if the supernodes are taken in their order.
    """

    order: np.ndarray
    steps: np.ndarray
    column_starts: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    child_starts: np.ndarray
    children: np.ndarray
    update_starts: np.ndarray


@jit
def covers(fronts: Fronts, pointers: np.ndarray, columns: np.ndarray, marks: np.ndarray) -> bool:
    """Return whether each entry of A has a place in the fronts. ``marks`` (N,) must be -1."""
    order, steps, rows = fronts.order, fronts.steps, fronts.rows
    for s in range(len(fronts.update_starts)):
        stop = fronts.column_starts[s + 1]
        for k in range(fronts.row_starts[s], fronts.row_starts[s + 1]):
            marks[rows[k]] = s
        for j in range(fronts.column_starts[s], stop):
            for k in range(pointers[order[j]], pointers[order[j] + 1]):
                i = steps[columns[k]]
                if i >= stop and marks[i] != s:
                    return False
    return True


@jit
def eliminate(
    fronts: Fronts,
    blas: Routines,
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    first: int,
    stop: int,
    panel_starts: np.ndarray,
    panels: np.ndarray,
    updates: np.ndarray,
    work: np.ndarray,
) -> bool:
    """Compute the supernodes from ``first`` to before ``stop``, of a matrix that `covers` accepts.

    Returns False at the first pivot that is not positive and finite. The panels may overlap if they
    are not wanted. ``work`` has room for 2 N + 1 integers.
    """
    order, steps, rows = fronts.order, fronts.steps, fronts.rows
    places, status = at(work, 0), at(work, 2 * len(order))
    zero, one, minus_one = at(blas.scalars, 0), at(blas.scalars, 1), at(blas.scalars, 2)
    for s in range(first, stop):
        start, row_start = fronts.column_starts[s], fronts.row_starts[s]
        w, r = fronts.column_starts[s + 1] - start, fronts.row_starts[s + 1] - row_start
        height = w + r
        for j in range(w):
            places[start + j] = j
        for i in range(r):
            places[rows[row_start + i]] = w + i

        L11, L21 = at(panels, panel_starts[s]), at(panels, panel_starts[s] + w)
        for j in range(w):
            for i in range(j * height + j, (j + 1) * height):
                L11[i] = 0
            for k in range(pointers[order[start + j]], pointers[order[start + j] + 1]):
                i = steps[columns[k]]
                if i >= start + j:
                    L11[j * height + places[i]] += entries[k]
        _add_updates(fronts, s, updates, work, panels, panel_starts[s], height, intp(0), w)

        status[0] = 0
        call(blas.potrf, (LOWER, w, L11, height, status))
        if status[0] != 0:
            return False
        for j in range(w):
            if not 0 < L11[j * height + j] < np.inf:  # Not every LAPACK stops at a NaN.
                return False
        if r > 0:
            U = at(updates, fronts.update_starts[s])
            call(
                blas.trsm,
                (RIGHT, LOWER, TRANSPOSED, NOT_UNIT, r, w, one, L11, height, L21, height),
            )
            call(blas.syrk, (LOWER, PLAIN, r, w, minus_one, L21, height, zero, U, r))
            _add_updates(fronts, s, updates, work, updates, fronts.update_starts[s], r, w, height)
    return True


@helper
def _add_updates(
    fronts: Fronts,
    s: int,
    updates: np.ndarray,
    work: np.ndarray,
    target: np.ndarray,
    target_start: int,
    height: int,
    first: int,
    stop: int,
) -> None:
    """Add the children's updates to the columns ``first`` to before ``stop`` of the front ``s``.

    The ``target`` has that ``height``, and starts with the entry (``first``, ``first``) of the
    front. ``work`` starts with the place in the front of each step.
    """
    places, child_places = at(work, 0), at(work, len(fronts.order))
    for k in range(fronts.child_starts[s], fronts.child_starts[s + 1]):
        child = fronts.children[k]
        rows = at(fronts.rows, fronts.row_starts[child])
        r = fronts.row_starts[child + 1] - fronts.row_starts[child]
        for i in range(r):
            child_places[i] = places[rows[i]] - first
        for j in range(r):
            if 0 <= child_places[j] < stop - first:
                source = at(updates, fronts.update_starts[child] + j * r)
                column = at(target, target_start + child_places[j] * height)
                for i in range(j, r):
                    column[child_places[i]] += source[i]


@jit
def substitute_forwards(
    fronts: Fronts,
    blas: Routines,
    panel_starts: np.ndarray,
    panels: np.ndarray,
    block: np.ndarray,
    work: np.ndarray,
) -> None:
    """Overwrite the ``block`` (N, k), which is stored by rows, by L^-1 ``block``.

    To BLAS that is its transpose. ``work`` has room for k times the most rows below a supernode.
    Supernodes at which the block is zero are skipped, so a sparse block costs less.
    """
    k = block.shape[1]
    zero, one, below = at(blas.scalars, 0), at(blas.scalars, 1), at(work, 0)
    for s in range(len(fronts.update_starts)):
        start, rows = fronts.column_starts[s], at(fronts.rows, fronts.row_starts[s])
        w, r = fronts.column_starts[s + 1] - start, fronts.row_starts[s + 1] - fronts.row_starts[s]
        height = w + r
        L11, L21 = at(panels, panel_starts[s]), at(panels, panel_starts[s] + w)
        x = at(block, start * k)
        zeros = 0
        while zeros < w * k and x[zeros] == 0:
            zeros += 1
        if zeros == w * k:
            continue
        if k == 1:
            call(blas.trsv, (LOWER, PLAIN, NOT_UNIT, w, L11, height, x, 1))
            call(blas.gemv, (PLAIN, r, w, one, L21, height, x, 1, zero, below, 1))
            for i in range(r):
                at(block, rows[i])[0] -= below[i]
            continue
        call(blas.trsm, (RIGHT, LOWER, TRANSPOSED, NOT_UNIT, k, w, one, L11, height, x, k))
        call(blas.gemm, (PLAIN, TRANSPOSED, k, r, w, one, x, k, L21, height, zero, below, k))
        for i in range(r):
            row, change = at(block, rows[i] * k), at(work, i * k)
            for j in range(k):
                row[j] -= change[j]


@jit
def substitute_backwards(
    fronts: Fronts,
    blas: Routines,
    panel_starts: np.ndarray,
    panels: np.ndarray,
    block: np.ndarray,
    work: np.ndarray,
) -> None:
    """Overwrite the ``block`` by L^-T ``block``. The arguments are as for `substitute_forwards`."""
    k = block.shape[1]
    one, minus_one, below = at(blas.scalars, 1), at(blas.scalars, 2), at(work, 0)
    for s in range(len(fronts.update_starts) - 1, -1, -1):
        start, rows = fronts.column_starts[s], at(fronts.rows, fronts.row_starts[s])
        w, r = fronts.column_starts[s + 1] - start, fronts.row_starts[s + 1] - fronts.row_starts[s]
        height = w + r
        L11, L21 = at(panels, panel_starts[s]), at(panels, panel_starts[s] + w)
        x = at(block, start * k)
        if k == 1:
            for i in range(r):
                below[i] = at(block, rows[i])[0]
            call(blas.gemv, (TRANSPOSED, r, w, minus_one, L21, height, below, 1, one, x, 1))
            call(blas.trsv, (LOWER, TRANSPOSED, NOT_UNIT, w, L11, height, x, 1))
            continue
        for i in range(r):
            row, copy = at(block, rows[i] * k), at(work, i * k)
            for j in range(k):
                copy[j] = row[j]
        call(blas.gemm, (PLAIN, PLAIN, k, w, r, minus_one, below, k, L21, height, one, x, k))
        call(blas.trsm, (RIGHT, LOWER, PLAIN, NOT_UNIT, k, w, one, L11, height, x, k))


@jit
def scatter_rows(vectors: np.ndarray, steps: np.ndarray, block: np.ndarray) -> None:
    """Set ``block[steps[i], j]`` to ``vectors[j, i]``. Both arrays are contiguous."""
    count, length = vectors.shape
    for i in range(length):
        row, source = at(block, steps[i] * count), at(vectors, i)
        for j in range(count):
            row[j] = source[j * length]


@jit
def gather_rows(block: np.ndarray, steps: np.ndarray, vectors: np.ndarray) -> None:
    """Set ``vectors[j, i]`` to ``block[steps[i], j]``. Both arrays are contiguous."""
    count, length = vectors.shape
    for i in range(length):
        row, target = at(block, steps[i] * count), at(vectors, i)
        for j in range(count):
            target[j * length] = row[j]
