"""Products of a real sparse matrix with blocks of vectors.

A product with one vector waits for the matrix to come from memory. Here the vectors are interleaved
in packs, so that one pass over the matrix serves `GROUP_SIZE` of them, and each entry costs one
instruction for each pack. `benchmarks/sparse_product.py` compares this with SciPy's products.

The m by n matrix A is given by the ``pointers``, ``columns`` and ``entries`` of the CSR format.
"""

import numpy as np

from .jit import inline, jit
from .simd import (
    LANES,
    Pack,
    Pointer,
    aligned,
    broadcast,
    load,
    multiply_add,
    pointer,
    shift,
    store,
)

# So many vectors share a pass over the matrix. They fill two packs.
GROUP_SIZE = 2 * LANES
# Vectors are interleaved, and taken apart again, in tiles of so many rows, which stay in the cache.
_TILE_ROWS = 128


def csr_times_block(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    vectors: np.ndarray,
    images: np.ndarray,
) -> None:
    """Set ``images[j]`` to A ``vectors[j]``, for each of k vectors.

    ``vectors`` (k, n) and ``images`` (k, m) are contiguous. So they are the transposes of blocks
    that are stored by columns.
    """
    count, length = vectors.shape
    width = LANES if count <= LANES else GROUP_SIZE
    # There is room for the interleaved vectors, for a tile of their images, and for alignment.
    work = np.empty(length * width + (_TILE_ROWS + 1) * GROUP_SIZE)
    _times_columns(pointers, columns, entries, vectors, images, work)


@jit
def _times_columns(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    vectors: np.ndarray,
    images: np.ndarray,
    work: np.ndarray,
) -> None:
    """Interleave a group of the vectors in ``work``, multiply it, and go on to the next."""
    count, length = vectors.shape
    row_count = images.shape[1]
    sums = aligned(work)
    interleaved = shift(sums, GROUP_SIZE * _TILE_ROWS)
    for first in range(0, count, GROUP_SIZE):
        used = min(GROUP_SIZE, count - first)
        width = LANES if used <= LANES else GROUP_SIZE
        for start in range(0, length, _TILE_ROWS):
            tile = shift(interleaved, width * start)
            for j in range(width):  # Idle lanes repeat the last vector.
                source = shift(pointer(vectors), (first + min(j, used - 1)) * length + start)
                for i in range(min(_TILE_ROWS, length - start)):
                    tile[width * i + j] = source[i]
        for start in range(0, row_count, _TILE_ROWS):
            height = min(_TILE_ROWS, row_count - start)
            for i in range(height):
                row = start + i
                if width == LANES:
                    total = _row_times_one_pack(pointers, columns, entries, row, interleaved)
                    store(sums, 2 * i, total)
                else:
                    low, high = _row_times_two_packs(pointers, columns, entries, row, interleaved)
                    store(sums, 2 * i, low)
                    store(sums, 2 * i + 1, high)
            for j in range(used):
                target = shift(pointer(images), (first + j) * row_count + start)
                for i in range(height):
                    target[i] = sums[GROUP_SIZE * i + j]


@jit
def clenshaw_step(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    current: np.ndarray,
    previous: np.ndarray,
    source: np.ndarray,
    weight: float,
) -> None:
    """Overwrite ``previous`` by A ``current`` - ``previous`` + ``weight`` * ``source``.

    That is a step of Clenshaw's recurrence for a Chebyshev series in a square A. The three blocks
    have the shape (n, `GROUP_SIZE`), and are stored by rows.
    """
    target, added = pointer(previous), pointer(source)
    for row in range(len(previous)):
        low, high = _row_times_two_packs(pointers, columns, entries, row, pointer(current))
        for i, product in ((2 * row, low), (2 * row + 1, high)):
            rest = product - load(target, i)
            store(target, i, multiply_add(broadcast(weight), load(added, i), rest))


@jit
def csr_times_group(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    group: np.ndarray,
    factor: float,
    addend: np.ndarray | None,
    target: np.ndarray,
) -> None:
    """Set ``target`` to ``factor`` A ``group``, plus the ``addend`` unless that is None.

    The three are `vector_groups` of one width. The addend may be the target itself.
    """
    packs = group.shape[1] // LANES
    for row in range(len(target)):
        products = _row_times_group(pointers, columns, entries, row, pointer(group), packs)
        for pack in range(packs):
            i = packs * row + pack
            total = broadcast(factor) * products[pack]
            if addend is not None:
                total = total + load(pointer(addend), i)
            store(pointer(target), i, total)


@jit
def jacobi_step(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    weights: np.ndarray,
    loads: np.ndarray,
    current: np.ndarray,
    target: np.ndarray,
) -> None:
    """Set ``target`` to ``current`` + diag(``weights``) (``loads`` - A ``current``).

    A is square. The last three are distinct `vector_groups` of one width.
    """
    packs = current.shape[1] // LANES
    for row in range(len(target)):
        products = _row_times_group(pointers, columns, entries, row, pointer(current), packs)
        for pack in range(packs):
            i = packs * row + pack
            residual = load(pointer(loads), i) - products[pack]
            improved = multiply_add(broadcast(weights[row]), residual, load(pointer(current), i))
            store(pointer(target), i, improved)


@inline
def _row_times_group(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    row: int,
    vectors: Pointer,
    packs: int,
) -> tuple[Pack, Pack]:
    """One ``row`` of A times one or two ``packs`` of ``vectors``. One pack is returned twice."""
    if packs == 1:
        total = _row_times_one_pack(pointers, columns, entries, row, vectors)
        return total, total
    return _row_times_two_packs(pointers, columns, entries, row, vectors)


@inline
def _row_times_one_pack(
    pointers: np.ndarray, columns: np.ndarray, entries: np.ndarray, row: int, vectors: Pointer
) -> Pack:
    """One ``row`` of A times `LANES` interleaved ``vectors``."""
    total = broadcast(0.0)
    # Unsigned indices spare Numba's test for negative ones.
    for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        total = multiply_add(broadcast(entries[k]), load(vectors, np.intp(columns[k])), total)
    return total


@inline
def _row_times_two_packs(
    pointers: np.ndarray, columns: np.ndarray, entries: np.ndarray, row: int, vectors: Pointer
) -> tuple[Pack, Pack]:
    """One ``row`` of A times `GROUP_SIZE` interleaved ``vectors``."""
    low = high = broadcast(0.0)
    for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        entry, column = broadcast(entries[k]), np.intp(columns[k])
        low = multiply_add(entry, load(vectors, 2 * column), low)
        high = multiply_add(entry, load(vectors, 2 * column + 1), high)
    return low, high
