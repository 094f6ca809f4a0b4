"""Small dense algebra for a single query, with the SIMD packs along the rows of its matrix.

`batch_solve` gives each query a lane, which leaves all lanes but one idle for a single query. Here
the matrix is assembled into rows that are padded to whole packs, and a pack holds neighbouring
entries of a row. The thetas and the solution are still one lane of packs, `LANES` doubles apart.
"""

import math
from typing import NamedTuple

from .galerkin_table import GalerkinTable
from .jit import helper, inline
from .simd import LANES, Pointer, broadcast, load, multiply_add, packs_for, shift, store
from .sums import add_four, broadcast_four, dot, four_zeros, lane_sum

# Cholesky's method goes by panels of so many rows, one for each sum of `add_four`.
_PANEL_ROWS = 4


class DenseMatrix(NamedTuple):
    """A matrix that all queries share, stored by rows. If it is triangular, it is upper."""

    entries: Pointer
    rows: int
    columns: int
    is_triangular: bool


class _CholeskyFactor(NamedTuple):
    """A = U^T D^-1 U for ``size`` unknowns, where D is the diagonal of U, and its work space.

    Attributes:
        rows: The rows of U, with zeros in place of the diagonal. Three spare rows follow them, for
            a last panel that is ragged.
        size: The number of unknowns.
        stride: The number of doubles from one row to the next.
        x: One row, for a load that is turned into the solution.
        inverse_pivots: One row, for the diagonal of D^-1.
        multipliers: Four rows, for the multiples of each earlier row that a panel subtracts.
    """

    rows: Pointer
    size: int
    stride: int
    x: Pointer
    inverse_pivots: Pointer
    multipliers: Pointer


@inline
def _add_multiple(factor: float, source: Pointer, target: Pointer, start: int, stop: int) -> None:
    """Add ``factor`` times ``source`` to ``target``, in the packs from ``start`` to ``stop``."""
    multiple = broadcast(factor)
    for j in range(start, stop):
        store(target, j, multiply_add(multiple, load(source, j), load(target, j)))


@inline
def _sum_rows(
    source: Pointer, count: int, stride: int, thetas: Pointer, start: int, size: int, row: Pointer
) -> None:
    """Fill ``row``, from its pack ``start`` on, with a combination of ``count`` rows of a table.

    Those have ``size`` entries, and are ``stride`` doubles apart in ``source``. They have no
    padding, so their ragged ends are added number by number.
    """
    whole_packs = size // LANES
    for j in range(start, packs_for(size)):
        store(row, j, broadcast(0.0))
    for p in range(count):
        theta, term = thetas[LANES * p], shift(source, p * stride)
        _add_multiple(theta, term, row, start, whole_packs)
        for j in range(LANES * whole_packs, size):
            row[j] += theta * term[j]


@inline
def _assemble_row(table: GalerkinTable, thetas: Pointer, i: int, start: int, row: Pointer) -> None:
    """Fill ``row``, from its pack ``start`` on, with row i of the transposed matrix."""
    size = table.size
    source = shift(table.entries, (table.load_count + i) * size)
    _sum_rows(source, table.term_count, size * size, thetas, start, size, row)


@inline
def _assemble_load(table: GalerkinTable, thetas: Pointer, row: Pointer) -> None:
    load_thetas = shift(thetas, LANES * table.term_count)
    _sum_rows(table.entries, table.load_count, table.size, load_thetas, 0, table.size, row)


@helper
def solve_with_pivoting(table: GalerkinTable, thetas: Pointer, room: Pointer, z: Pointer) -> bool:
    """Solve for the lane at which ``thetas`` and ``z`` point. If A is singular, return false."""
    size = table.size
    stride = LANES * packs_for(size)
    for i in range(size):
        _assemble_row(table, thetas, i, 0, shift(room, i * stride))
    _assemble_load(table, thetas, shift(room, size * stride))
    x = shift(room, (size + 1) * stride)
    is_regular = eliminate(room, size, stride, x)
    for i in range(size):
        z[LANES * i] = x[i]
    return is_regular


@helper
def eliminate(rows: Pointer, size: int, stride: int, x: Pointer) -> bool:
    """Solve ``x @ rows[:size] = rows[size]`` by Gaussian elimination with partial pivoting.

    Each equation is a column, so pivoting swaps columns.

    Args:
        rows: The matrix and then the right-hand side. They are destroyed.
        size: The number of unknowns.
        stride: The number of doubles from one row to the next, which is a multiple of `LANES`.
        x: Room for 2 * size doubles. The first half receives the solution.

    Returns:
        Whether the matrix was regular. If it was not, the solution is zero.
    """
    saved = shift(x, size)
    for k in range(size):
        _swap_pivot_into_place(rows, size, stride, k)
        row, first_pack = shift(rows, k * stride), k // LANES
        inverse = 1.0 / row[k]
        x[k] = inverse
        # The first pack also covers finished columns. Zeros in the pivot row leave those alone.
        for j in range(LANES * first_pack, k + 1):
            saved[j] = row[j]
            row[j] = 0.0
        for i in range(k + 1, size + 1):
            other = shift(rows, i * stride)
            _add_multiple(-other[k] * inverse, row, other, first_pack, packs_for(size))
        for j in range(LANES * first_pack, k):
            row[j] = saved[j]

    right_side, total = shift(rows, size * stride), 0.0
    for k in range(size - 1, -1, -1):
        x[k] *= right_side[k]
        total += x[k]
        _add_multiple(-x[k], shift(rows, k * stride), right_side, 0, packs_for(k))
    if math.isfinite(total):
        return True
    for k in range(size):
        x[k] = 0.0
    return False


@inline
def _swap_pivot_into_place(rows: Pointer, size: int, stride: int, k: int) -> None:
    """Swap column k with the later column whose entry in row k is largest, from that row down."""
    row, pivot = shift(rows, k * stride), k
    for j in range(k + 1, size):
        pivot = j if abs(row[j]) > abs(row[pivot]) else pivot
    if pivot != k:
        for i in range(k, size + 1):
            other = shift(rows, i * stride)
            other[k], other[pivot] = other[pivot], other[k]


def cholesky_doubles(size: int) -> int:
    """Enough doubles for the size + 9 rows of a Cholesky factor, and for their alignment."""
    return (size + 10) * (size + 3 * LANES)


@inline
def _cholesky_factor_in(room: Pointer, size: int) -> _CholeskyFactor:
    """Lay out a factor in ``room``.

    A row has an even number of packs, since they are updated in pairs. One more makes the stride an
    odd number of packs, which distributes the rows over the sets of the processor's cache.
    """
    pairs = (size + 2 * LANES - 1) // (2 * LANES)
    stride = LANES * (2 * pairs + 1)
    x = shift(room, (size + _PANEL_ROWS - 1) * stride)
    return _CholeskyFactor(
        rows=room,
        size=size,
        stride=stride,
        x=x,
        inverse_pivots=shift(x, stride),
        multipliers=shift(x, 2 * stride),
    )


@helper
def solve_by_cholesky(table: GalerkinTable, thetas: Pointer, room: Pointer, z: Pointer) -> bool:
    """Solve for the first lane by Cholesky's method without roots. The factor stays in ``room``.

    Returns:
        Whether the matrix was positive definite, and the solution is finite.
    """
    size = table.size
    factor = _cholesky_factor_in(room, size)
    packs = factor.stride // LANES - 1
    _assemble_load(table, thetas, factor.x)
    for top in range(0, size, _PANEL_ROWS):
        start = top // (2 * LANES) * 2  # The pair of packs that holds the panel's diagonal.
        for i in range(top, top + _PANEL_ROWS):
            row = shift(room, i * factor.stride)
            store(row, packs - 1, broadcast(0.0))  # It may be all padding.
            _assemble_row(table, thetas, min(i, size - 1), start, row)
        _subtract_earlier_rows(factor, top, start, packs)
        if not _factor_panel(factor, top, start, packs):
            return False
    _substitute_backwards(factor)
    for k in range(size):
        z[LANES * k] = factor.x[k]
    return math.isfinite(factor.x[0])


@inline
def _subtract_earlier_rows(factor: _CholeskyFactor, top: int, start: int, stop: int) -> None:
    """Eliminate all rows above ``top`` from the panel there, in its packs ``start`` to ``stop``."""
    rows, stride, multipliers = factor.rows, factor.stride, factor.multipliers
    for k in range(top):
        for i in range(_PANEL_ROWS):
            entry = rows[k * stride + top + i]
            multipliers[_PANEL_ROWS * k + i] = -entry * factor.inverse_pivots[k]
    for j in range(start, stop, 2):
        left = right = four_zeros()
        for k in range(top):
            multiples = broadcast_four(shift(multipliers, _PANEL_ROWS * k), (0, 1, 2, 3))
            row = shift(rows, k * stride)
            left = add_four(left, load(row, j), multiples)
            right = add_four(right, load(row, j + 1), multiples)
        for i in range(_PANEL_ROWS):
            row = shift(rows, (top + i) * stride)
            store(row, j, load(row, j) + left[i])
            store(row, j + 1, load(row, j + 1) + right[i])


@inline
def _factor_panel(factor: _CholeskyFactor, top: int, start: int, stop: int) -> bool:
    """Eliminate each row of the panel at ``top`` from its later rows, and from the load.

    Returns:
        Whether all pivots were positive.
    """
    size, stride, x = factor.size, factor.stride, factor.x
    inverse_pivots = factor.inverse_pivots
    for k in range(top, min(top + _PANEL_ROWS, size)):
        row = shift(factor.rows, k * stride)
        if not row[k] > 0:
            return False
        inverse_pivots[k] = 1 / row[k]
        for i in range(k + 1, top + _PANEL_ROWS):
            later_row = shift(factor.rows, i * stride)
            _add_multiple(-row[i] * inverse_pivots[k], row, later_row, start, stop)
        for j in range(LANES * start, k + 1):  # So that whole packs leave these columns alone.
            row[j] = 0.0
        _add_multiple(-x[k] * inverse_pivots[k], row, x, start, packs_for(size))
    return True


@inline
def _substitute_backwards(factor: _CholeskyFactor) -> None:
    """Overwrite ``factor.x`` with U^-1 x."""
    x = factor.x
    for k in range(factor.size - 1, -1, -1):
        start = k // LANES
        row = shift(factor.rows, k * factor.stride + LANES * start)
        products = dot(row, shift(x, LANES * start), packs_for(factor.size) - start)
        x[k] = (x[k] - lane_sum(products)) * factor.inverse_pivots[k]


@inline
def substitute_cholesky(room: Pointer, size: int, right_side: Pointer) -> None:
    """Solve for a contiguous ``right_side`` in place, with the factor of `solve_by_cholesky`."""
    factor = _cholesky_factor_in(room, size)
    x = factor.x
    for k in range(size):
        x[k] = right_side[k]
    for k in range(size):
        row = shift(room, k * factor.stride)
        _add_multiple(-x[k] * factor.inverse_pivots[k], row, x, k // LANES, packs_for(size))
    _substitute_backwards(factor)
    for k in range(size):
        right_side[k] = x[k]


@inline
def multiply(matrix: DenseMatrix, x: Pointer, y: Pointer) -> None:
    """Multiply the first lane of the packs ``x`` by ``matrix``, into every lane of ``y``.

    That lane is first copied into contiguous doubles, in the room after the result.
    """
    columns = matrix.columns
    vector = shift(y, LANES * matrix.rows)
    for j in range(columns):
        vector[j] = x[LANES * j]
    for i in range(matrix.rows):
        row = shift(matrix.entries, i * columns)
        j = i if matrix.is_triangular else 0
        even = odd = broadcast(0.0)
        while j + 2 * LANES <= columns:
            even = multiply_add(load(shift(row, j), 0), load(shift(vector, j), 0), even)
            odd = multiply_add(load(shift(row, j), 1), load(shift(vector, j), 1), odd)
            j += 2 * LANES
        ragged_end = 0.0
        while j < columns:
            ragged_end += row[j] * vector[j]
            j += 1
        store(y, i, broadcast(ragged_end + lane_sum(even + odd)))
