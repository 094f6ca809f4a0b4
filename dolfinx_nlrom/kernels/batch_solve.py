"""Small dense algebra for `LANES` queries at once, whose matrices share their affine terms.

Each query has a lane, so every lane runs the same instructions. That rules out pivoting. A lane
whose elimination cannot be trusted without it is solved again by `single_solve`.
"""

from typing import NamedTuple

import numpy as np

from . import single_solve
from .galerkin_table import GalerkinTable, operator_entries
from .jit import helper, inline, jit
from .simd import (
    HAS_WIDE_REGISTERS,
    LANES,
    Pack,
    Pointer,
    absolute,
    aligned,
    broadcast,
    lane,
    load,
    multiply_add,
    negative,
    packs_for,
    pointer,
    shift,
    store,
)
from .sums import FourOffsets, FourPacks, add_four, broadcast_four, four_offsets, four_zeros

# Elimination without pivoting is trusted while the absolute pivots add up to less than this many
# times the absolute diagonal. It then loses at most as many digits.
_MAX_PIVOT_GROWTH = 1e5
# Above this size, a single query is quicker with packs along its rows than with idle lanes.
_MAX_SIZE_WITH_IDLE_LANES = 10
# Above this size, it pays to use the symmetry of a single query.
_MAX_SIZE_WITHOUT_CHOLESKY = 24
# The elimination goes by panels of so many columns, one for each sum of `add_four`.
_PANEL_WIDTH = 4
# So many rows of a panel are summed at a time. Their sums have to stay in the registers.
_PANEL_ROWS = 4 if HAS_WIDE_REGISTERS else 2
# `multiply` computes so many rows of a product at a time, as two sets of four sums.
PRODUCT_ROWS = 8


class _LUFactors(NamedTuple):
    """A = L U for K unknowns, with a unit diagonal in L. Each entry is a pack.

    Attributes:
        lower: L, shape (K, K).
        upper: The transpose of U, shape (K, K).
        inverse_pivots: The reciprocals of U's diagonal, shape (K,).
    """

    lower: Pointer
    upper: Pointer
    inverse_pivots: Pointer


def solver_packs(size: int) -> int:
    """The packs of work space that `solve` needs for ``size`` unknowns."""
    return (2 * size + 3) * size + 2


def solve_queries(
    table: np.ndarray, term_count: int, is_symmetric: bool, thetas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the system of a contiguous Galerkin ``table`` (C, K) for each row of ``thetas``.

    Returns:
        The coordinates (n, K), and whether each matrix was regular. If not, they are zero.
    """
    size = table.shape[1]
    # The coordinates, the thetas (which are at most as many as the rows), and the alignment.
    packs = solver_packs(size) + size + len(table) + 1
    return _solve_queries(table, term_count, is_symmetric, thetas, np.empty(LANES * packs))


@jit
def _solve_queries(
    entries: np.ndarray, term_count: int, is_symmetric: bool, thetas: np.ndarray, work: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the queries into the lanes, `solve` them, and move the coordinates out again."""
    count, size = thetas.shape[0], entries.shape[1]
    load_count = entries.shape[0] - term_count * size
    table = GalerkinTable(pointer(entries), size, term_count, load_count, is_symmetric)
    coordinates = np.empty((count, size))
    is_regular = np.empty(count, dtype=np.bool_)
    z = aligned(work)
    theta_packs = shift(z, LANES * size)
    room = shift(theta_packs, LANES * (term_count + load_count))
    for start in range(0, count, LANES):
        used = min(LANES, count - start)
        for k in range(LANES):  # Idle lanes repeat the last query.
            for p in range(term_count + load_count):
                theta_packs[LANES * p + k] = thetas[start + min(k, used - 1), p]
        singular_lanes = solve(table, theta_packs, used, room, z)
        for k in range(used):
            is_regular[start + k] = not (singular_lanes >> k) & 1
            for i in range(size):
                coordinates[start + k, i] = z[LANES * i + k]
    return coordinates, is_regular


@helper
def solve(table: GalerkinTable, thetas: Pointer, used: int, room: Pointer, z: Pointer) -> int:
    """Put the solutions of the first ``used`` lanes in the packs ``z``.

    Returns:
        An integer whose bit k is set if the matrix of lane k is singular. Its solution is zero.
    """
    trust = broadcast(0.0)
    if used > 1 or table.size <= _MAX_SIZE_WITH_IDLE_LANES:
        trust = _solve_without_pivoting(table, thetas, room, z)
    else:
        for i in range(table.size):
            store(z, i, broadcast(0.0))
        try_cholesky = table.is_symmetric and table.size > _MAX_SIZE_WITHOUT_CHOLESKY
        if try_cholesky and single_solve.solve_by_cholesky(table, thetas, room, z):
            return 0
    singular_lanes = 0
    for k in range(used):
        if lane(trust, k) > 0:
            continue
        if not single_solve.solve_with_pivoting(table, shift(thetas, k), room, shift(z, k)):
            singular_lanes |= 1 << k
    return singular_lanes


@inline
def _solve_without_pivoting(
    table: GalerkinTable, thetas: Pointer, room: Pointer, z: Pointer
) -> Pack:
    """Solve by Crout's elimination A = L U, which assembles each entry of A as it is needed.

    Returns:
        A pack that is positive in the lanes whose solution can be trusted. A coercive problem has
        positive pivots, but strong advection can make them grow.
    """
    size = table.size
    matrix_length = LANES * size * size
    factors = _LUFactors(room, shift(room, matrix_length), shift(room, 2 * matrix_length))
    trust = broadcast(0.0)
    for j in range(size):
        if j % _PANEL_WIDTH == 0:
            _start_panel(table, thetas, j, False, factors.lower, factors.upper)
            if not table.is_symmetric:
                _start_panel(table, thetas, j, True, factors.upper, factors.lower)
        pivot = _finish_column(table, factors, j)
        diagonal = _diagonal_entry(table, thetas, j)
        trust = multiply_add(broadcast(_MAX_PIVOT_GROWTH), absolute(diagonal), trust)
        trust = trust - absolute(pivot)
        _substitute_forwards(table, thetas, factors, j, z)
    for i in range(size - 1, -1, -1):
        known = store(z, i, load(z, i) * load(factors.inverse_pivots, i))
        trust = multiply_add(known, broadcast(0.0), trust)  # NaN where the solution is not finite.
        for j in range(i):
            entry = load(factors.upper, i * size + j)
            store(z, j, multiply_add(negative(known), entry, load(z, j)))
    return trust


@inline
def _start_panel(
    table: GalerkinTable,
    thetas: Pointer,
    start: int,
    transposed: bool,
    target: Pointer,
    other: Pointer,
) -> None:
    """Assemble four columns from ``start`` on, less what all earlier columns contribute to them.

    With B for the matrix A, or for its transpose if ``transposed``, and for all i >= start:

        target[i, j] = B[i, j] - target[i, :start] . other[j, :start]

    The sums of four consecutive rows are w, x, y and z. Narrow registers hold only the first two.
    """
    size, terms = table.size, operator_entries(table)
    row_stride, column_stride = (size, 1) if transposed else (1, size)
    columns = four_offsets(start, size, 1)
    term_columns = four_offsets(start, size, column_stride)
    other_rows = four_offsets(start, size, size)
    for i in range(start, size, _PANEL_ROWS):
        term_rows = four_offsets(i, size, row_stride)
        rows = four_offsets(i, size, size)
        w = x = y = z = four_zeros()
        for p in range(table.term_count):
            theta, term = load(thetas, p), shift(terms, p * size * size)
            w = add_four(w, theta, broadcast_four(shift(term, term_rows[0]), term_columns))
            x = add_four(x, theta, broadcast_four(shift(term, term_rows[1]), term_columns))
            if HAS_WIDE_REGISTERS:
                y = add_four(y, theta, broadcast_four(shift(term, term_rows[2]), term_columns))
                z = add_four(z, theta, broadcast_four(shift(term, term_rows[3]), term_columns))
        for k in range(start):
            packs = _load_four(shift(other, LANES * k), other_rows)
            w = add_four(w, negative(load(target, rows[0] + k)), packs)
            x = add_four(x, negative(load(target, rows[1] + k)), packs)
            if HAS_WIDE_REGISTERS:
                y = add_four(y, negative(load(target, rows[2] + k)), packs)
                z = add_four(z, negative(load(target, rows[3] + k)), packs)
        _store_four(target, rows[0], columns, w)
        _store_four(target, rows[1], columns, x)
        if HAS_WIDE_REGISTERS:
            _store_four(target, rows[2], columns, y)
            _store_four(target, rows[3], columns, z)


@inline
def _finish_column(table: GalerkinTable, factors: _LUFactors, j: int) -> Pack:
    """Complete column j of L and row j of U, in a panel that has been started. Return the pivot."""
    size, lower, upper = table.size, factors.lower, factors.upper
    row_of_lower = shift(lower, LANES * j * size)
    column_of_upper = shift(upper, LANES * j * size)
    pivot = _finished_entry(row_of_lower, column_of_upper, j)
    inverse = store(factors.inverse_pivots, j, broadcast(1.0) / pivot)
    for i in range(j + 1, size):
        entry = _finished_entry(shift(lower, LANES * i * size), column_of_upper, j)
        store(lower, i * size + j, entry * inverse)
        if not table.is_symmetric:
            entry = _finished_entry(shift(upper, LANES * i * size), row_of_lower, j)
        store(upper, i * size + j, entry)
    return pivot


@inline
def _finished_entry(row: Pointer, other: Pointer, j: int) -> Pack:
    """Entry j of ``row``, less what the columns before it in its own panel contribute."""
    entry = load(row, j)
    for k in range(j - j % _PANEL_WIDTH, j):
        entry = multiply_add(negative(load(row, k)), load(other, k), entry)
    return entry


@inline
def _diagonal_entry(table: GalerkinTable, thetas: Pointer, j: int) -> Pack:
    """The entry (j, j) of the assembled matrix."""
    size, terms = table.size, operator_entries(table)
    entry = broadcast(0.0)
    for p in range(table.term_count):
        entry = multiply_add(load(thetas, p), broadcast(terms[(p * size + j) * size + j]), entry)
    return entry


@inline
def _substitute_forwards(
    table: GalerkinTable, thetas: Pointer, factors: _LUFactors, j: int, z: Pointer
) -> None:
    """Assemble entry j of the load f, and put entry j of L^-1 f in ``z``, after those before it."""
    entry = broadcast(0.0)
    for q in range(table.load_count):
        theta = load(thetas, table.term_count + q)
        entry = multiply_add(theta, broadcast(table.entries[q * table.size + j]), entry)
    for k in range(j):
        entry = multiply_add(negative(load(factors.lower, j * table.size + k)), load(z, k), entry)
    store(z, j, entry)


@inline
def _load_four(packs: Pointer, offsets: FourOffsets) -> FourPacks:
    return (
        load(packs, offsets[0]),
        load(packs, offsets[1]),
        load(packs, offsets[2]),
        load(packs, offsets[3]),
    )


@inline
def _store_four(packs: Pointer, start: int, offsets: FourOffsets, sums: FourPacks) -> None:
    store(packs, start + offsets[0], sums[0])
    store(packs, start + offsets[1], sums[1])
    store(packs, start + offsets[2], sums[2])
    store(packs, start + offsets[3], sums[3])


def product_packs(rows: int, columns: int) -> int:
    """The packs that `multiply` may write to, for a matrix of this shape."""
    return rows + columns // LANES + PRODUCT_ROWS


@helper
def multiply(
    matrix: single_solve.DenseMatrix, x: Pointer, y: Pointer, count: int, stride: int
) -> None:
    """Compute y = ``matrix`` x for ``count`` queries.

    The vectors of each `LANES` queries are arrays of packs, and those of the next queries lie
    ``stride`` doubles further on. ``y`` needs `product_packs` of room. A few rows serve all queries
    before the next are read, since a large matrix is slower to fetch than to multiply by.
    """
    rows, columns = matrix.rows, matrix.columns
    if count == 1 and columns >= 2 * LANES:
        single_solve.multiply(matrix, x, y)
        return
    for i in range(0, rows, PRODUCT_ROWS):
        top_rows = four_offsets(i, rows, columns)
        bottom_rows = four_offsets(min(i + 4, rows - 1), rows, columns)
        first_column = i if matrix.is_triangular else 0
        for tile in range(packs_for(count)):
            source = shift(x, tile * stride)
            top = bottom = four_zeros()
            for j in range(first_column, columns):
                column = shift(matrix.entries, j)
                top = add_four(top, load(source, j), broadcast_four(column, top_rows))
                bottom = add_four(bottom, load(source, j), broadcast_four(column, bottom_rows))
            target = shift(y, tile * stride)
            _store_four(target, i, (0, 1, 2, 3), top)
            _store_four(target, i, (4, 5, 6, 7), bottom)
