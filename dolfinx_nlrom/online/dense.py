"""Small dense algebra for `LANES` queries at once, whose matrices share their affine terms.

A *table* has one row for each load and then one for each pair of operator term and basis vector;
see `system.ReducedSystem`. So a term's matrix is stored transposed, one row for each unknown.
"""

import math

import numpy as np

from .jit import helper, inline, jit
from .lanes import (
    LANES,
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

# Elimination without pivoting is trusted while the pivots add up to less than this many times the
# diagonal. It then loses at most as many digits.
_GROWTH = 1e5
# Above this size, a lone query is quicker with pivoting than with seven idle lanes.
_LONE_SIZE = 10


@inline
def aligned(work: np.ndarray) -> Pointer:
    """The first address in ``work`` at which a pack does not straddle two cache lines."""
    return shift(pointer(work), LANES - np.intp(work.ctypes.data) // 8 % LANES)


def solve_room(size: int) -> int:
    """The packs that `solve` needs."""
    return (2 * size + 3) * size + 2


@inline
def _column(
    terms: int,
    thetas: Pointer,
    entries: Pointer,
    stride: int,
    size: int,
    j: int,
    rows: Pointer,
    other: Pointer,
    first: int,
) -> None:
    """rows[i, j] = A_i - rows[i, :j] . other[:j] for i >= ``first``, four rows at a time.

    A_i is the sum over the terms p of thetas[p] * entries[p * size^2 + i * stride].
    """
    for a in range(first, size, 4):
        b, c, d = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
        w = x = y = z = spread(0.0)
        for p in range(terms):
            theta, term = load(thetas, p), shift(entries, p * size * size)
            w = multiply_add(theta, spread(term[a * stride]), w)
            x = multiply_add(theta, spread(term[b * stride]), x)
            y = multiply_add(theta, spread(term[c * stride]), y)
            z = multiply_add(theta, spread(term[d * stride]), z)
        for k in range(j):
            factor = negative(load(other, k))
            w = multiply_add(factor, load(rows, a * size + k), w)
            x = multiply_add(factor, load(rows, b * size + k), x)
            y = multiply_add(factor, load(rows, c * size + k), y)
            z = multiply_add(factor, load(rows, d * size + k), z)
        store(rows, a * size + j, w)
        store(rows, b * size + j, x)
        store(rows, c * size + j, y)
        store(rows, d * size + j, z)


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
        _column(terms, thetas, shift(matrices, j * size), 1, size, j, lower, above, j)
        if not symmetric:
            _column(terms, thetas, shift(matrices, j), size, size, j, upper, left, j + 1)
        inverse = store(inverses, j, spread(1.0) / load(left, j))
        for i in range(j + 1, size):
            entry = load(lower, i * size + j)
            if symmetric:
                store(upper, i * size + j, entry)
            store(lower, i * size + j, entry * inverse)
        diagonal = right = spread(0.0)
        for p in range(terms):
            entry = spread(matrices[(p * size + j) * size + j])
            diagonal = multiply_add(load(thetas, p), entry, diagonal)
        trust = multiply_add(spread(_GROWTH), absolute(diagonal), trust) - absolute(load(left, j))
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


@inline
def _add_multiple(factor: float, source: Pointer, target: Pointer, first: int, last: int) -> None:
    """Add ``factor`` times ``source`` to ``target``, in the packs from ``first`` to ``last``."""
    multiple = spread(factor)
    for j in range(first, last):
        store(target, j, multiply_add(multiple, load(source, j), load(target, j)))


@helper
def eliminate(rows: Pointer, size: int, stride: int, x: Pointer) -> bool:
    """Solve ``x @ rows[:size] = rows[size]`` by Gauss with pivoting, with packs along the rows.

    The rows are ``stride`` doubles apart, a multiple of `LANES`, and are destroyed. Where the
    matrix is singular the result is false, and ``x`` is zero. ``x`` needs twice its room.
    """
    packs = (size + LANES - 1) // LANES
    for k in range(size):
        row, pivot = shift(rows, k * stride), k
        for j in range(k + 1, size):
            pivot = j if abs(row[j]) > abs(row[pivot]) else pivot
        if pivot != k:
            for i in range(k, size + 1):
                other = shift(rows, i * stride)
                other[k], other[pivot] = other[pivot], other[k]
        x[k] = inverse = 1.0 / row[k]
        for j in range(k // LANES * LANES, k + 1):  # So that whole packs leave these columns alone.
            row[j], x[size + j] = 0.0, row[j]
        for i in range(k + 1, size + 1):
            other = shift(rows, i * stride)
            _add_multiple(-other[k] * inverse, row, other, k // LANES, packs)
        for j in range(k // LANES * LANES, k):
            row[j] = x[size + j]
    right, total = shift(rows, size * stride), 0.0
    for k in range(size - 1, -1, -1):
        x[k] *= right[k]
        total += x[k]
        _add_multiple(-x[k], shift(rows, k * stride), right, 0, (k + LANES - 1) // LANES)
    for k in range(0 if math.isfinite(total) else size):
        x[k] = 0.0
    return math.isfinite(total)


@helper
def _with_pivoting(
    table: Pointer,
    size: int,
    terms: int,
    loads: int,
    thetas: Pointer,
    room: Pointer,
    z: Pointer,
    k: int,
) -> bool:
    """Solve for lane ``k`` alone."""
    stride, whole = (size + LANES - 1) // LANES * LANES, size // LANES
    for i in range(size + 1):
        row = shift(room, i * stride)
        for j in range(stride // LANES):
            store(row, j, spread(0.0))
        for p in range(terms if i < size else loads):
            theta = thetas[LANES * (p if i < size else terms + p) + k]
            source = shift(table, (loads + p * size + i if i < size else p) * size)
            _add_multiple(theta, source, row, 0, whole)
            for j in range(LANES * whole, size):
                row[j] += theta * source[j]
    x = shift(room, (size + 1) * stride)
    solved = eliminate(room, size, stride, x)
    for i in range(size):
        z[LANES * i + k] = x[i]
    return solved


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
    for k in range(count):
        if not lane(trust, k) > 0 and not _with_pivoting(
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


@inline
def lane_sum(x: Pack) -> float:
    """The sum of the lanes."""
    first = (lane(x, 0) + lane(x, 4)) + (lane(x, 2) + lane(x, 6))
    return first + ((lane(x, 1) + lane(x, 5)) + (lane(x, 3) + lane(x, 7)))


@helper
def multiply(
    matrix: Pointer, rows: int, columns: int, triangular: bool, x: Pointer, y: Pointer, count: int
) -> None:
    """y = ``matrix`` x, eight rows at a time. ``y`` needs room for another x, and for 7 more.

    If only the first lane counts, the packs run along the rows in place of across the queries.
    """
    if count == 1 and columns >= 2 * LANES:
        alone = shift(y, LANES * rows)
        for j in range(columns):
            alone[j] = x[LANES * j]
        for i in range(rows):
            row, j, even, odd, total = (
                shift(matrix, i * columns),
                i * triangular,
                spread(0.0),
                spread(0.0),
                0.0,
            )
            while j + 2 * LANES <= columns:
                even = multiply_add(load(shift(row, j), 0), load(shift(alone, j), 0), even)
                odd = multiply_add(load(shift(row, j), 1), load(shift(alone, j), 1), odd)
                j += 2 * LANES
            while j < columns:
                total, j = total + row[j] * alone[j], j + 1
            store(y, i, spread(total + lane_sum(even + odd)))
        return
    for i in range(0, rows, 8):
        r0 = shift(matrix, i * columns)
        r1, r2 = (
            shift(r0, min(1, rows - 1 - i) * columns),
            shift(r0, min(2, rows - 1 - i) * columns),
        )
        r3, r4 = (
            shift(r0, min(3, rows - 1 - i) * columns),
            shift(r0, min(4, rows - 1 - i) * columns),
        )
        r5, r6 = (
            shift(r0, min(5, rows - 1 - i) * columns),
            shift(r0, min(6, rows - 1 - i) * columns),
        )
        r7 = shift(r0, min(7, rows - 1 - i) * columns)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = spread(0.0)
        for j in range(i if triangular else 0, columns):
            w = load(x, j)
            s0, s1 = multiply_add(spread(r0[j]), w, s0), multiply_add(spread(r1[j]), w, s1)
            s2, s3 = multiply_add(spread(r2[j]), w, s2), multiply_add(spread(r3[j]), w, s3)
            s4, s5 = multiply_add(spread(r4[j]), w, s4), multiply_add(spread(r5[j]), w, s5)
            s6, s7 = multiply_add(spread(r6[j]), w, s6), multiply_add(spread(r7[j]), w, s7)
        store(y, i, s0), store(y, i + 1, s1), store(y, i + 2, s2), store(y, i + 3, s3)
        store(y, i + 4, s4), store(y, i + 5, s5), store(y, i + 6, s6), store(y, i + 7, s7)


@inline
def dot(x: Pointer, y: Pointer, count: int) -> Pack:
    """The sum of the products of ``count`` packs."""
    total = spread(0.0)
    for i in range(count):
        total = multiply_add(load(x, i), load(y, i), total)
    return total


@inline
def absolute_dot(numbers: Pointer, x: Pointer, count: int) -> Pack:
    """The sum of ``numbers[i] * abs(x[i])``."""
    total = spread(0.0)
    for i in range(count):
        total = multiply_add(spread(numbers[i]), absolute(load(x, i)), total)
    return total
