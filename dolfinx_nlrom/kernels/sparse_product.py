"""The product of a real sparse matrix with a block of vectors that is stored by columns.

It serves the complex build, in which PETSc has no real product. SciPy's product would have to copy
the block into row order, and the result back. `benchmarks/sparse_product.py` compares the two.
"""

import numpy as np

from .jit import jit


@jit
def csr_times_block(
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    vectors: np.ndarray,
    images: np.ndarray,
) -> None:
    """Set ``images[j]`` to A ``vectors[j]``, for each of k vectors.

    The m by n matrix A is given by the ``pointers``, ``columns`` and ``entries`` of the CSR format.
    ``vectors`` (k, n) and ``images`` (k, m) are the transposes of blocks that are stored by
    columns. Each pass over the matrix serves two vectors, and an odd last one is paired with
    itself.
    """
    for first in range(0, len(vectors), 2):
        second = min(first + 1, len(vectors) - 1)
        first_vector = vectors[first]
        second_vector = vectors[second]
        for row in range(images.shape[1]):
            first_sum = 0.0
            second_sum = 0.0
            # Unsigned indices spare Numba's test for negative ones.
            for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                column = np.uint64(columns[k])
                first_sum += entries[k] * first_vector[column]
                second_sum += entries[k] * second_vector[column]
            images[first, row] = first_sum
            images[second, row] = second_sum
