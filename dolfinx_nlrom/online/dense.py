"""Small dense algebra for `LANES` queries at once, whose matrices share their affine terms.

A *table* has one row for each load and then one for each pair of operator term and basis vector;
see `system.ReducedSystem`. So a term's matrix is stored transposed, one row for each unknown.
"""

import math

import numpy as np
from numba import carray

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
_LONE_SIZE = 64


@jit
def assemble(
    table: np.ndarray, thetas: np.ndarray, terms: int, matrix: np.ndarray, right: np.ndarray
) -> None:
    """Sum one query's affine terms into ``matrix`` (K, width) and ``right`` (width,)."""
    size, width = matrix.shape
    loads = table.shape[0] - terms * size
    right[:] = 0.0
    for q in range(loads):
        theta = thetas[terms + q]
        for j in range(width):
            right[j] += theta * table[q, j]
    flat = matrix.reshape(size * width)
    flat[:] = 0.0
    for p in range(terms):
        theta = thetas[p]
        block = table[loads + p * size : loads + (p + 1) * size].reshape(size * width)
        for j in range(size * width):
            flat[j] += theta * block[j]


@jit
def eliminate(matrix: np.ndarray, x: np.ndarray, size: int) -> bool:
    """Overwrite ``x[:size]`` with the solution of the leading system. Destroys ``matrix``.

    Gauss-Jordan elimination with pivoting, whose whole-row updates vectorise.
    """
    width = matrix.shape[1]
    for k in range(size):
        pivot = k
        for j in range(k + 1, size):
            if abs(matrix[k, j]) > abs(matrix[k, pivot]):
                pivot = j
        if pivot != k:
            x[k], x[pivot] = x[pivot], x[k]
            for i in range(k, size):
                matrix[i, k], matrix[i, pivot] = matrix[i, pivot], matrix[i, k]
        inverse = 1.0 / matrix[k, k]
        row = matrix[k]
        row[k] = 0.0
        x[k] *= inverse
        known = x[k]
        for j in range(width):
            x[j] -= known * row[j]
        for i in range(k + 1, size):
            other = matrix[i]
            ratio = other[k] * inverse
            for j in range(width):
                other[j] -= ratio * row[j]
            other[k] = ratio
    total = 0.0
    for i in range(size):
        total += x[i]
    if not math.isfinite(total):
        x[:] = 0.0
    return math.isfinite(total)


@inline
def aligned(work: np.ndarray) -> Pointer:
    """The first address in ``work`` at which a pack does not straddle two cache lines."""
    return shift(pointer(work), LANES - np.intp(work.ctypes.data) // 8 % LANES)


def solve_room(size: int) -> int:
    """The packs that `solve` needs."""
    return (2 * size + 3) * size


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
    own = carray(thetas, (terms + loads, LANES))[:, k].copy()
    matrix, right = carray(room, (size, size)), np.empty(size)
    assemble(carray(table, (loads + terms * size, size)), own, terms, matrix, right)
    solved = eliminate(matrix, right, size)
    for i in range(size):
        z[LANES * i + k] = right[i]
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


@helper
def multiply(
    matrix: Pointer, rows: int, columns: int, triangular: bool, x: Pointer, y: Pointer
) -> None:
    """y = ``matrix`` x, eight rows at a time. ``y`` needs room for seven more packs."""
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
