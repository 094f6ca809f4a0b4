"""Dense algebra for one query, whose packs run along the rows. Tables are as in `dense`."""

import math

from .jit import helper, inline
from .simd import LANES, Pointer, load, multiply_add, shift, spread, store
from .sums import add_four, dot, lane_sum, spread_four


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


@inline
def _cholesky_stride(size: int) -> int:
    """The length of the size + 9 rows of `by_cholesky`. Odd packs spread them over the cache."""
    return LANES * ((size + 2 * LANES - 1) // (2 * LANES) * 2 + 1)


@helper
def by_cholesky(
    table: Pointer, size: int, terms: int, loads: int, thetas: Pointer, room: Pointer, z: Pointer
) -> bool:
    """Solve for the first lane by A = U^T D^-1 U, four rows at a time, with packs along the rows.

    The result is false unless A is definite.
    """
    stride, zero = _cholesky_stride(size), spread(0.0)
    packs = stride // LANES - 1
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
                four, row = (
                    spread_four(shift(factors, 4 * k), (0, 1, 2, 3)),
                    shift(room, k * stride),
                )
                a, b = add_four(a, load(row, j), four), add_four(b, load(row, j + 1), four)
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
    _backwards(room, size, stride, x, inverses)
    for k in range(size):
        z[LANES * k] = x[k]
    return math.isfinite(x[0])


@inline
def _backwards(room: Pointer, size: int, stride: int, x: Pointer, inverses: Pointer) -> None:
    for k in range(size - 1, -1, -1):
        first = k // LANES
        own, known = shift(room, k * stride + LANES * first), shift(x, LANES * first)
        x[k] = (x[k] - lane_sum(dot(own, known, (size + LANES - 1) // LANES - first))) * inverses[k]


@inline
def solve_again(room: Pointer, size: int, right: Pointer) -> None:
    """Solve for ``right`` in place, with the factor that `by_cholesky` has left in ``room``."""
    stride, packs = _cholesky_stride(size), (size + LANES - 1) // LANES
    x, inverses = shift(room, (size + 3) * stride), shift(room, (size + 4) * stride)
    for k in range(size):
        x[k] = right[k]
    for k in range(size):
        _add_multiple(-x[k] * inverses[k], shift(room, k * stride), x, k // LANES, packs)
    _backwards(room, size, stride, x, inverses)
    for k in range(size):
        right[k] = x[k]


@helper
def with_pivoting(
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


@inline
def products(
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
