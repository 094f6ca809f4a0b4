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
# Above this one, it pays to use its symmetry.
_LONE_CHOLESKY = 24
_Four = tuple[Pack, Pack, Pack, Pack]


@inline
def aligned(work: np.ndarray) -> Pointer:
    """The first address in ``work`` at which a pack does not straddle two cache lines."""
    return shift(pointer(work), LANES - np.intp(work.ctypes.data) // 8 % LANES)


def solve_room(size: int) -> int:
    """The packs that `solve` needs."""
    return (2 * size + 3) * size + 2


@inline
def _add(sums: _Four, factor: Pack, packs: _Four) -> _Four:
    a, b = multiply_add(factor, packs[0], sums[0]), multiply_add(factor, packs[1], sums[1])
    return a, b, multiply_add(factor, packs[2], sums[2]), multiply_add(factor, packs[3], sums[3])


@inline
def _four(first: int, size: int, stride: int) -> tuple[int, int, int, int]:
    """The offsets of four rows. Past the end, the last one stands in."""
    last = size - 1
    return (
        first * stride,
        min(first + 1, last) * stride,
        min(first + 2, last) * stride,
        min(first + 3, last) * stride,
    )


@inline
def _spread(numbers: Pointer, at: tuple[int, int, int, int]) -> _Four:
    return (
        spread(numbers[at[0]]),
        spread(numbers[at[1]]),
        spread(numbers[at[2]]),
        spread(numbers[at[3]]),
    )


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
    """
    columns, places, far = (
        _four(first, size, 1),
        _four(first, size, across),
        _four(first, size, size),
    )
    zero = spread(0.0)
    for i in range(first, size, 4):
        starts, near = _four(i, size, down), _four(i, size, size)
        w = x = y = z = (zero, zero, zero, zero)
        for p in range(terms):
            theta, term = load(thetas, p), shift(entries, p * size * size)
            w = _add(w, theta, _spread(shift(term, starts[0]), places))
            x = _add(x, theta, _spread(shift(term, starts[1]), places))
            y = _add(y, theta, _spread(shift(term, starts[2]), places))
            z = _add(z, theta, _spread(shift(term, starts[3]), places))
        for k in range(first):
            at = shift(others, LANES * k)
            packs = load(at, far[0]), load(at, far[1]), load(at, far[2]), load(at, far[3])
            w = _add(w, negative(load(rows, near[0] + k)), packs)
            x = _add(x, negative(load(rows, near[1] + k)), packs)
            y = _add(y, negative(load(rows, near[2] + k)), packs)
            z = _add(z, negative(load(rows, near[3] + k)), packs)
        for row, sums in ((near[0], w), (near[1], x), (near[2], y), (near[3], z)):
            store(rows, row + columns[0], sums[0]), store(rows, row + columns[1], sums[1])
            store(rows, row + columns[2], sums[2]), store(rows, row + columns[3], sums[3])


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


@inline
def _assemble_row(
    source: Pointer, count: int, apart: int, thetas: Pointer, first: int, size: int, row: Pointer
) -> None:
    """Sum ``count`` rows that are ``apart`` in ``source``, from the pack ``first`` on."""
    whole = size // LANES
    for j in range(first, (size + LANES - 1) // LANES):
        store(row, j, spread(0.0))
    for p in range(count):
        theta, term = thetas[LANES * p], shift(source, p * apart)
        _add_multiple(theta, term, row, first, whole)
        for j in range(LANES * whole, size):
            row[j] += theta * term[j]


@helper
def _lone_cholesky(
    table: Pointer, size: int, terms: int, loads: int, thetas: Pointer, room: Pointer, z: Pointer
) -> bool:
    """Solve for the first lane by A = U^T D^-1 U, four rows at a time, with packs along the rows.

    The result is false unless A is definite.
    """
    packs = (size + 2 * LANES - 1) // (2 * LANES) * 2
    stride, zero = LANES * (packs + 1), spread(0.0)  # An odd stride spreads rows over the cache.
    x = shift(room, (size + 3) * stride)
    inverses, factors = shift(x, stride), shift(x, 2 * stride)
    _assemble_row(table, loads, size, shift(thetas, LANES * terms), 0, size, x)
    for top in range(0, size, 4):
        first, panel = top // (2 * LANES) * 2, shift(room, top * stride)
        for i in range(top, top + 4):
            row, source = shift(room, i * stride), shift(table, (loads + min(i, size - 1)) * size)
            store(row, packs - 1, zero)
            _assemble_row(source, terms, size * size, thetas, first, size, row)
        for k in range(top):
            for i in range(4):
                factors[4 * k + i] = -room[k * stride + top + i] * inverses[k]
        for j in range(first, packs, 2):
            a = b = (zero, zero, zero, zero)
            for k in range(top):
                four, row = _spread(shift(factors, 4 * k), (0, 1, 2, 3)), shift(room, k * stride)
                a, b = _add(a, load(row, j), four), _add(b, load(row, j + 1), four)
            for i, left, right in (
                (0, a[0], b[0]),
                (1, a[1], b[1]),
                (2, a[2], b[2]),
                (3, a[3], b[3]),
            ):
                row = shift(panel, i * stride)
                store(row, j, load(row, j) + left), store(row, j + 1, load(row, j + 1) + right)
        for k in range(top, min(top + 4, size)):
            row = shift(room, k * stride)
            if not row[k] > 0:
                return False
            inverses[k] = 1 / row[k]
            for i in range(k + 1, top + 4):
                _add_multiple(-row[i] * inverses[k], row, shift(room, i * stride), first, packs)
            for j in range(LANES * first, k + 1):  # So that whole packs leave these columns alone.
                row[j] = 0.0
            _add_multiple(-x[k] * inverses[k], row, x, first, (size + LANES - 1) // LANES)
    for k in range(size - 1, -1, -1):
        first = k // LANES
        own, known = shift(room, k * stride + LANES * first), shift(x, LANES * first)
        rest = lane_sum(dot(own, known, (size + LANES - 1) // LANES - first))
        z[LANES * k] = x[k] = (x[k] - rest) * inverses[k]
    return math.isfinite(x[0])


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
    stride, own = (size + LANES - 1) // LANES * LANES, shift(thetas, k)
    for i in range(size):
        source = shift(table, (loads + i) * size)
        _assemble_row(source, terms, size * size, own, 0, size, shift(room, i * stride))
    _assemble_row(
        table, loads, size, shift(own, LANES * terms), 0, size, shift(room, size * stride)
    )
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
        if (
            symmetric
            and size > _LONE_CHOLESKY
            and _lone_cholesky(table, size, terms, loads, thetas, room, z)
        ):
            return 0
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


@inline
def _lone_products(
    matrix: Pointer, rows: int, columns: int, triangular: bool, x: Pointer, y: Pointer
) -> None:
    """`multiply` for the first lane, with the packs along the rows."""
    alone = shift(y, LANES * rows)
    for j in range(columns):
        alone[j] = x[LANES * j]
    for i in range(rows):
        row, j, total = shift(matrix, i * columns), i * triangular, 0.0
        even = odd = spread(0.0)
        while j + 2 * LANES <= columns:
            even = multiply_add(load(shift(row, j), 0), load(shift(alone, j), 0), even)
            odd = multiply_add(load(shift(row, j), 1), load(shift(alone, j), 1), odd)
            j += 2 * LANES
        while j < columns:
            total, j = total + row[j] * alone[j], j + 1
        store(y, i, spread(total + lane_sum(even + odd)))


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
        _lone_products(matrix, rows, columns, triangular, x, y)
        return
    zero = spread(0.0)
    for i in range(0, rows, 8):
        first, second = _four(i, rows, columns), _four(min(i + 4, rows - 1), rows, columns)
        for tile in range((count + LANES - 1) // LANES):
            source, target = shift(x, tile * stride), shift(y, tile * stride + LANES * i)
            a = b = (zero, zero, zero, zero)
            for j in range(i if triangular else 0, columns):
                a = _add(a, load(source, j), _spread(shift(matrix, j), first))
                b = _add(b, load(source, j), _spread(shift(matrix, j), second))
            store(target, 0, a[0]), store(target, 1, a[1]), store(target, 2, a[2])
            store(target, 3, a[3]), store(target, 4, b[0]), store(target, 5, b[1])
            store(target, 6, b[2]), store(target, 7, b[3])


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
