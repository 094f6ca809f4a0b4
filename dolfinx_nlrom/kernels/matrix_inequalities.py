"""The largest multiple of some small symmetric matrices that lies below others.

This is the online part of a `PointwiseBound`. A query has a matrix C_g for each group g of cells.
A *reference* has a matrix N_g for each group, and a value. If all C_g - m N_g are positive
definite, then m times that value is a bound. A Cholesky factor of each difference proves that, so
the search for m affects only how sharp the bound is.

Each matrix is stored as its lower triangle, by rows.
"""

from typing import NamedTuple

import numpy as np
from numba import intp

from .jit import helper, inline, jit
from .simd import Pointer, pointer, shift

# So many of the nearest references are tried. The others are tried only until one gives a bound.
_NEAREST_REFERENCES = 3
# The first m is the least ratio of the diagonals less this share, so that it passes where the
# matrices are multiples of each other.
_DIAGONAL_MARGIN = 1e-9
# How often m may be halved again before a reference is given up: if it is the only one, and if
# there are others to try.
_HALVINGS_OF_ONLY_REFERENCE = 60
_HALVINGS_AMONG_REFERENCES = 7
# A halving is then partly taken back by bisection: these are about 2^(1/2), 2^(1/4), and so on.
_BISECTION_FACTORS = (1.41, 1.19, 1.09, 1.04)


class _QueryMatrices(NamedTuple):
    """The ``triangles`` of a query's C_g, of some ``order``, with room for one Cholesky factor."""

    triangles: Pointer
    group_count: int
    order: int
    room: Pointer


@jit
def largest_multiples(entries: np.ndarray, packed: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The `largest_multiple` for each row of ``entries``, which is contiguous."""
    multiples = np.empty(len(entries))
    for query in range(len(entries)):
        row = shift(pointer(entries), query * entries.shape[1])
        multiples[query] = largest_multiple(row, 1, pointer(packed), pointer(room))
    return multiples


@helper
def largest_multiple(entries: Pointer, stride: int, packed: Pointer, room: Pointer) -> float:
    """The best m * value that is found among the references, or zero if there is none.

    Args:
        entries: The triangles of the query's C_g.
        stride: The number of doubles from one entry to the next.
        packed: The numbers of references and of groups, and the order of the matrices. Then the
            value of each reference, the triangles of each, and the centre of each: the triangles
            of the C_g / trace(C_g) for which it serves best.
        room: Work space for three times the entries, and a double for each reference.
    """
    count, group_count, order = int(packed[0]), int(packed[1]), int(packed[2])
    length = group_count * _triangle_length(order)
    values = shift(packed, 3)
    references = shift(values, count)
    centres = shift(references, count * length)
    for i in range(length):
        room[i] = entries[stride * i]
    matrices = _QueryMatrices(room, group_count, order, shift(room, length))
    if count == 1:
        return values[0] * _search_multiple(matrices, references, intp(_HALVINGS_OF_ONLY_REFERENCE))

    normalised, distances = shift(room, 2 * length), shift(room, 3 * length)
    _divide_by_traces(matrices, normalised)
    for j in range(count):
        distances[j] = _squared_distance(normalised, shift(centres, j * length), length)
    best = 0.0
    for tried in range(count):
        if tried >= _NEAREST_REFERENCES and best > 0:
            break
        nearest = _take_least(distances, count)
        reference = shift(references, nearest * length)
        multiple = _search_multiple(matrices, reference, intp(_HALVINGS_AMONG_REFERENCES))
        best = max(best, values[nearest] * multiple)
    return best


@inline
def _triangle_length(order: int) -> int:
    """The entries in the first ``order`` rows of a lower triangle."""
    return order * (order + 1) // 2


@inline
def _divide_by_traces(matrices: _QueryMatrices, result: Pointer) -> None:
    width = _triangle_length(matrices.order)
    for g in range(matrices.group_count):
        trace = 0.0
        for i in range(matrices.order):
            trace += matrices.triangles[g * width + _triangle_length(i) + i]
        for i in range(g * width, (g + 1) * width):
            result[i] = matrices.triangles[i] / trace


@inline
def _squared_distance(x: Pointer, y: Pointer, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += (x[i] - y[i]) ** 2
    return total


@inline
def _take_least(distances: Pointer, count: int) -> int:
    """The place of the least of ``distances``, which is made infinite so as not to come again."""
    least = 0
    for j in range(count):
        least = j if distances[j] < distances[least] else least
    distances[least] = np.inf
    return least


@helper
def _search_multiple(matrices: _QueryMatrices, reference: Pointer, halvings: int) -> float:
    """Nearly the largest m for which every C_g - m N_g is definite, or zero if none is found."""
    m = _diagonal_limit(matrices, reference)
    if not 0 < m < np.inf:
        return 0.0
    last_lowered = 0
    for g in range(matrices.group_count):
        if _is_definite(matrices, reference, g, m):
            continue
        last_lowered = g
        m /= 2
        while not _is_definite(matrices, reference, g, m):
            m /= 2
            halvings -= 1
            if halvings < 0:
                return 0.0
        for factor in _BISECTION_FACTORS:
            if _is_definite(matrices, reference, g, m * factor):
                m *= factor
    # The earlier groups passed for a larger m, which is not enough if their N_g is indefinite.
    for g in range(last_lowered):
        if not _is_definite(matrices, reference, g, m):
            return 0.0
    return m


@inline
def _diagonal_limit(matrices: _QueryMatrices, reference: Pointer) -> float:
    """Just under the largest m that leaves the diagonals of all C_g - m N_g positive."""
    width, limit = _triangle_length(matrices.order), np.inf
    for g in range(matrices.group_count):
        for i in range(matrices.order):
            at = g * width + _triangle_length(i) + i
            if reference[at] > 0:
                limit = min(limit, (1 - _DIAGONAL_MARGIN) * matrices.triangles[at] / reference[at])
    return limit


@inline
def _is_definite(matrices: _QueryMatrices, reference: Pointer, g: int, m: float) -> bool:
    """Whether C_g - m N_g has a Cholesky factor. Its diagonal is kept as reciprocals."""
    factor, start = matrices.room, g * _triangle_length(matrices.order)
    for i in range(matrices.order):
        row_i = _triangle_length(i)
        for j in range(i + 1):
            row_j = _triangle_length(j)
            entry = matrices.triangles[start + row_i + j] - m * reference[start + row_i + j]
            for k in range(j):
                entry -= factor[row_i + k] * factor[row_j + k]
            if j < i:
                factor[row_i + j] = entry * factor[row_j + j]
            elif entry > 0:
                factor[row_i + j] = 1 / np.sqrt(entry)
            else:
                return False
    return True
