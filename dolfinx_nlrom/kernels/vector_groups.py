"""Groups of vectors that are interleaved, so that one instruction serves several of them.

A *group* has a vector in each column. It is stored by rows, and each row fills one or two packs. An
iteration that keeps its vectors so can call `sparse_product` without rearranging them.
"""

import numpy as np

from .jit import jit
from .simd import LANES, broadcast, load, multiply_add, pointer, store


def zero_group(length: int, count: int) -> np.ndarray:
    """Return a group of zeros with room for ``count`` vectors of this ``length``.

    No pack of it straddles two cache lines.
    """
    width = LANES if count <= LANES else 2 * LANES
    room = np.zeros(length * width + LANES)
    start = -(room.ctypes.data // room.itemsize) % LANES
    return room[start : start + length * width].reshape(length, width)


@jit
def column_products(left: np.ndarray, right: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return sum_i ``weights[i] * left[i, j] * right[i, j]`` for each j. None stands for ones."""
    packs = left.shape[1] // LANES
    products = np.zeros(left.shape[1])
    sums = pointer(products)
    for row in range(len(left)):
        for pack in range(packs):
            i = packs * row + pack
            factor = load(pointer(left), i)
            if weights is not None:
                factor = factor * broadcast(weights[row])
            store(sums, pack, multiply_add(factor, load(pointer(right), i), load(sums, pack)))
    return products


@jit
def add_multiples(
    addend: np.ndarray, factors: np.ndarray, group: np.ndarray, target: np.ndarray
) -> None:
    """Set ``target[:, j]`` to ``addend[:, j] + factors[j] * group[:, j]``. It may be either."""
    packs = group.shape[1] // LANES
    for row in range(len(group)):
        for pack in range(packs):
            i = packs * row + pack
            factor = load(pointer(factors), pack)
            total = multiply_add(factor, load(pointer(group), i), load(pointer(addend), i))
            store(pointer(target), i, total)


@jit
def scale_rows(weights: np.ndarray, group: np.ndarray, target: np.ndarray) -> None:
    """Set ``target[i]`` to ``weights[i] * group[i]``."""
    packs = group.shape[1] // LANES
    for row in range(len(group)):
        for i in range(packs * row, packs * (row + 1)):
            store(pointer(target), i, broadcast(weights[row]) * load(pointer(group), i))
