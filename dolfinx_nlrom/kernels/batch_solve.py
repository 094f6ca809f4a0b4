"""Small dense algebra for `LANES` queries at once, whose matrices share their affine terms.

A *table* has one row for each load and then one for each pair of operator term and basis vector;
see `system.ReducedSystem`. So a term's matrix is stored transposed, one row for each unknown.
"""

import numpy as np

from . import single_solve
from .jit import helper, inline, jit
from .simd import (
    LANES,
    WIDE,
    Pack,
    Pointer,
    absolute,
    lane,
    load,
    multiply_add,
    negative,
    pointer,
    shift,
    spread,
    store,
)
from .sums import Four, add_four, four_rows, spread_four

# Elimination without pivoting is trusted while the pivots add up to less than this many times the
# diagonal. It then loses at most as many digits.
_GROWTH = 1e5
# Above this size, a lone query is quicker with pivoting than with idle lanes.
_LONE_SIZE = 10
# Above this one, it pays to use its symmetry.
_LONE_CHOLESKY = 24


@inline
def aligned(work: np.ndarray) -> Pointer:
    """The first address in ``work`` at which a pack does not straddle two cache lines."""
    return shift(pointer(work), LANES - np.intp(work.ctypes.data) // 8 % LANES)


def solve_room(size: int) -> int:
    """The packs that `solve` needs."""
    return (2 * size + 3) * size + 2


@inline
def _store_four(rows: Pointer, row: int, columns: tuple[int, int, int, int], sums: Four) -> None:
    store(rows, row + columns[0], sums[0]), store(rows, row + columns[1], sums[1])
    store(rows, row + columns[2], sums[2]), store(rows, row + columns[3], sums[3])


@helper
def _panel(
    terms: int,
    thetas: Pointer,
    entries: Pointer,
    down: int,
    across: int,
    size: int,
    first: int,
    rows: Pointer,
    others: Pointer,
) -> None:
    """rows[i, j] = A_ij - rows[i, :first] . others[j, :first], for all i and four j from ``first``.

    A_ij is the sum over the terms p of thetas[p] * entries[p * size^2 + i * down + j * across].
    Four rows are summed at a time, or two where the registers are few.
    """
    columns, places, far = (
        four_rows(first, size, 1),
        four_rows(first, size, across),
        four_rows(first, size, size),
    )
    zero = spread(0.0)
    for i in range(first, size, 4 if WIDE else 2):
        starts, near = four_rows(i, size, down), four_rows(i, size, size)
        w = x = y = z = (zero, zero, zero, zero)
        for p in range(terms):
            theta, term = load(thetas, p), shift(entries, p * size * size)
            w = add_four(w, theta, spread_four(shift(term, starts[0]), places))
            x = add_four(x, theta, spread_four(shift(term, starts[1]), places))
            if WIDE:
                y = add_four(y, theta, spread_four(shift(term, starts[2]), places))
                z = add_four(z, theta, spread_four(shift(term, starts[3]), places))
        for k in range(first):
            at = shift(others, LANES * k)
            packs = load(at, far[0]), load(at, far[1]), load(at, far[2]), load(at, far[3])
            w = add_four(w, negative(load(rows, near[0] + k)), packs)
            x = add_four(x, negative(load(rows, near[1] + k)), packs)
            if WIDE:
                y = add_four(y, negative(load(rows, near[2] + k)), packs)
                z = add_four(z, negative(load(rows, near[3] + k)), packs)
        _store_four(rows, near[0], columns, w), _store_four(rows, near[1], columns, x)
        if WIDE:
            _store_four(rows, near[2], columns, y), _store_four(rows, near[3], columns, z)


@inline
def _finished(row: Pointer, other: Pointer, j: int) -> Pack:
    """Entry j of ``row``, less what the columns before it in its panel contribute."""
    entry = load(row, j)
    for k in range(j & ~3, j):
        entry = multiply_add(negative(load(row, k)), load(other, k), entry)
    return entry


@inline
def _crout(
    table: Pointer,
    size: int,
    terms: int,
    loads: int,
    symmetric: bool,
    thetas: Pointer,
    room: Pointer,
    z: Pointer,
) -> Pack:
    """Solve by A = L U without pivoting, assembling each entry as it is needed.

    Returns a number that is positive where the result can be trusted. A coercive problem has
    positive pivots, but strong advection can make them grow.
    """
    lower, upper = room, shift(room, LANES * size * size)  # L, and the transpose of U.
    inverses, matrices = shift(upper, LANES * size * size), shift(table, loads * size)
    trust = spread(0.0)
    for j in range(size):
        left, above = shift(lower, LANES * j * size), shift(upper, LANES * j * size)
        if not j & 3:
            _panel(terms, thetas, matrices, 1, size, size, j, lower, upper)
            if not symmetric:
                _panel(terms, thetas, matrices, size, 1, size, j, upper, lower)
        pivot = _finished(left, above, j)
        inverse = store(inverses, j, spread(1.0) / pivot)
        for i in range(j + 1, size):
            entry = _finished(shift(lower, LANES * i * size), above, j)
            store(lower, i * size + j, entry * inverse)
            if not symmetric:
                entry = _finished(shift(upper, LANES * i * size), left, j)
            store(upper, i * size + j, entry)
        diagonal = right = spread(0.0)
        for p in range(terms):
            entry = spread(matrices[(p * size + j) * size + j])
            diagonal = multiply_add(load(thetas, p), entry, diagonal)
        trust = multiply_add(spread(_GROWTH), absolute(diagonal), trust) - absolute(pivot)
        for q in range(loads):
            right = multiply_add(load(thetas, terms + q), spread(table[q * size + j]), right)
        for k in range(j):
            right = multiply_add(negative(load(left, k)), load(z, k), right)
        store(z, j, right)
    for i in range(size - 1, -1, -1):
        known = store(z, i, load(z, i) * load(inverses, i))
        trust = multiply_add(known, spread(0.0), trust)  # NaN where it is not finite.
        for j in range(i):
            store(z, j, multiply_add(negative(known), load(upper, i * size + j), load(z, j)))
    return trust


@helper
def solve(
    table: Pointer,
    size: int,
    terms: int,
    loads: int,
    symmetric: bool,
    thetas: Pointer,
    room: Pointer,
    z: Pointer,
    count: int,
) -> int:
    """Put the Galerkin coordinates of the first ``count`` lanes in ``z``.

    Returns a bit for each lane whose matrix is singular. Its coordinates are then zero.
    """
    trust, failed = spread(0.0), 0
    if count > 1 or size <= _LONE_SIZE:
        trust = _crout(table, size, terms, loads, symmetric, thetas, room, z)
    else:
        for i in range(size):
            store(z, i, trust)
        if (
            symmetric
            and size > _LONE_CHOLESKY
            and single_solve.by_cholesky(table, size, terms, loads, thetas, room, z)
        ):
            return 0
    for k in range(count):
        if not lane(trust, k) > 0 and not single_solve.with_pivoting(
            table, size, terms, loads, thetas, room, z, k
        ):
            failed |= 1 << k
    return failed


@jit
def solve_all(
    table: np.ndarray, terms: int, symmetric: bool, thetas: np.ndarray, work: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Galerkin coordinates (n, K) for ``thetas`` (n, ...), and where the solve succeeded.

    ``work`` has room for `solve`, the coordinates and the thetas.
    """
    count, size = thetas.shape[0], table.shape[1]
    loads = table.shape[0] - terms * size
    coordinates, solved = np.empty((count, size)), np.empty(count, dtype=np.bool_)
    z = aligned(work)
    own = shift(z, LANES * size)
    room = shift(own, LANES * (terms + loads))
    for start in range(0, count, LANES):
        used = min(LANES, count - start)
        for k in range(LANES):
            for p in range(terms + loads):
                own[LANES * p + k] = thetas[start + min(k, used - 1), p]
        failed = solve(pointer(table), size, terms, loads, symmetric, own, room, z, used)
        for k in range(used):
            solved[start + k] = not failed >> k & 1
            for i in range(size):
                coordinates[start + k, i] = z[LANES * i + k]
    return coordinates, solved


@helper
def multiply(
    matrix: Pointer,
    rows: int,
    columns: int,
    triangular: bool,
    x: Pointer,
    y: Pointer,
    count: int,
    stride: int,
) -> None:
    """y = ``matrix`` x for ``count`` queries, whose packs of lanes are ``stride`` doubles apart.

    Eight rows serve all of them before the next are read, since a large matrix is slower to fetch
    than to multiply by. ``y`` needs room for a lane of x, and for seven more packs.
    """
    if count == 1 and columns >= 2 * LANES:
        single_solve.products(matrix, rows, columns, triangular, x, y)
        return
    zero = spread(0.0)
    for i in range(0, rows, 8):
        first, second = four_rows(i, rows, columns), four_rows(min(i + 4, rows - 1), rows, columns)
        for tile in range((count + LANES - 1) // LANES):
            source, target = shift(x, tile * stride), shift(y, tile * stride + LANES * i)
            a = b = (zero, zero, zero, zero)
            for j in range(i if triangular else 0, columns):
                a = add_four(a, load(source, j), spread_four(shift(matrix, j), first))
                b = add_four(b, load(source, j), spread_four(shift(matrix, j), second))
            store(target, 0, a[0]), store(target, 1, a[1]), store(target, 2, a[2])
            store(target, 3, a[3]), store(target, 4, b[0]), store(target, 5, b[1])
            store(target, 6, b[2]), store(target, 7, b[3])
