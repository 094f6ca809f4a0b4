"""A sparse product with a block that is stored by columns, where PETSc has no real one."""

import numpy as np

from .jit import jit


@jit
def csr_times_block(
    pointers: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Each row of ``y`` becomes the CSR matrix times that row of ``x``, two at a time."""
    for j in range(0, len(x), 2):
        other = min(j + 1, len(x) - 1)
        left, right = x[j], x[other]
        for i in range(y.shape[1]):
            first = second = 0.0
            for k in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                column = np.uint64(columns[k])
                first += entries[k] * left[column]
                second += entries[k] * right[column]
            y[j, i], y[other, i] = first, second
