"""The largest multiple of some small matrices that lies below others."""

from typing import NamedTuple

import numpy as np

from .jit import helper, inline, jit
from .simd import Pointer, pointer, shift

# So many of the nearest anchors are tried before all the others are.
_NEAREST = 3


class _Groups(NamedTuple):
    """The ``triangles`` of ``number`` groups' matrices of some ``order``, and some ``room``."""

    triangles: Pointer
    number: int
    order: int
    room: Pointer


@jit
def largest_multiples(entries: np.ndarray, numbers: np.ndarray, room: np.ndarray) -> np.ndarray:
    found = np.empty(len(entries))
    for k in range(len(entries)):
        found[k] = share(
            shift(pointer(entries), k * entries.shape[1]), 1, pointer(numbers), pointer(room)
        )
    return found


@inline
def _is_above(groups: _Groups, anchor: Pointer, g: int, m: float) -> bool:
    """Whether C_g - m N_g has a Cholesky factor."""
    factor, start = groups.room, g * groups.order * (groups.order + 1) // 2
    for i in range(groups.order):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other, entry = (
                j * (j + 1) // 2,
                groups.triangles[start + row + j] - m * anchor[start + row + j],
            )
            for k in range(j):
                entry -= factor[row + k] * factor[other + k]
            if j == i and not entry > 0:
                return False
            factor[row + j] = entry * factor[other + j] if j < i else 1 / np.sqrt(entry)
    return True


@helper
def _multiple(groups: _Groups, anchor: Pointer, halvings: int) -> float:
    """Nearly the largest m for which every C_g - m N_g is definite, or zero."""
    width, m = groups.order * (groups.order + 1) // 2, np.inf
    for g in range(groups.number):
        for i in range(groups.order):
            at = g * width + i * (i + 3) // 2
            if anchor[at] > 0:
                m = min(m, (1 - 1e-9) * groups.triangles[at] / anchor[at])
    if not 0 < m < np.inf:
        return 0.0
    lowered = 0
    for g in range(groups.number):
        if _is_above(groups, anchor, g, m):
            continue
        lowered, m = g, m / 2
        while not _is_above(groups, anchor, g, m):
            m, halvings = m / 2, halvings - 1
            if halvings < 0:
                return 0.0
        for step in (1.41, 1.19, 1.09, 1.04):
            m *= step if _is_above(groups, anchor, g, m * step) else 1.0
    for g in range(
        lowered
    ):  # They passed for a larger m, which is not enough if N_g is indefinite.
        if not _is_above(groups, anchor, g, m):
            return 0.0
    return m


@helper
def share(entries: Pointer, stride: int, numbers: Pointer, room: Pointer) -> float:
    """l for one query, whose `PointwiseBound.entries` are ``stride`` doubles apart."""
    count, number, order = int(numbers[0]), int(numbers[1]), int(numbers[2])
    width = order * (order + 1) // 2
    size, values = number * width, shift(numbers, 3)
    anchors, centres = shift(values, count), shift(values, count * (1 + size))
    groups = _Groups(room, number, order, shift(room, size))
    for i in range(size):
        room[i] = entries[stride * i]
    if count == 1:
        return values[0] * _multiple(groups, anchors, 60)
    unit, distances = shift(room, 2 * size), shift(room, 3 * size)
    for g in range(number):
        trace = 0.0
        for i in range(order):
            trace += room[g * width + i * (i + 3) // 2]
        for i in range(g * width, (g + 1) * width):
            unit[i] = room[i] / trace
    for j in range(count):
        distance = 0.0
        for i in range(size):
            distance += (unit[i] - centres[j * size + i]) ** 2
        distances[j] = distance
    best = 0.0
    for tried in range(count):
        if tried >= _NEAREST and best > 0:
            break
        nearest = 0
        for j in range(count):
            nearest = j if distances[j] < distances[nearest] else nearest
        distances[nearest] = np.inf
        best = max(best, values[nearest] * _multiple(groups, shift(anchors, nearest * size), 7))
    return best
