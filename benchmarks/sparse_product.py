"""The compiled product of a sparse matrix with a block of vectors, beside SciPy's.

The package stores its tall blocks by columns, and multiplies them with `kernels/sparse_product.py`.
SciPy has three ways to do that job, and the baseline is the fastest one for each shape:

- Its block product, which works on blocks that are stored by rows. So it copies the block first,
  and the result has to be copied back.
- The same for a few columns at a time, so that the copies are more likely to stay in the cache.
- Its product with one vector, for each column in turn.

The matrices are those of linear elements on a square and on a cube.
"""

import math
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nlrom.kernels.sparse_product import csr_times_block
from harness import report

ROWS = (10_000, 60_000, 300_000)
# A single column is also stored by rows, so the package gives it to SciPy.
COLUMNS = (1, 2, 8, 32, 64)
CHUNK = 8
ROUNDS = 5


def stiffness_matrix(dimension, rows):
    """The matrix of the H1 product on a unit square or cube with about ``rows`` vertices."""
    cells = [round(rows ** (1 / dimension)) - 1] * dimension
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(MPI.COMM_SELF, *cells), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = fem.form((ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx)
    return fem.assemble_matrix(form).to_scipy().real.copy()


def by_kernel(matrix, block):
    product = np.empty(block.shape, order="F")
    csr_times_block(matrix.indptr, matrix.indices, matrix.data, block.T, product.T)
    return product


def by_scipy_block(matrix, block):
    return np.asfortranarray(matrix @ block)


def by_scipy_chunks(matrix, block):
    product = np.empty(block.shape, order="F")
    for j in range(0, block.shape[1], CHUNK):
        product[:, j : j + CHUNK] = matrix @ block[:, j : j + CHUNK]
    return product


def by_scipy_columns(matrix, block):
    product = np.empty(block.shape, order="F")
    for j in range(block.shape[1]):
        product[:, j] = matrix @ block[:, j]
    return product


def best_seconds(methods, matrix, block):
    """The least processor time of one call of each method, over interleaved rounds."""
    calls = math.ceil(2e6 / (matrix.nnz * block.shape[1]))  # So that a round can be timed.
    best = [math.inf] * len(methods)
    for _ in range(ROUNDS):
        for i, method in enumerate(methods):
            start = time.process_time()
            for _ in range(calls):
                method(matrix, block)
            best[i] = min(best[i], (time.process_time() - start) / calls)
    return best


def main():
    rng = np.random.default_rng(0)
    methods = (by_kernel, by_scipy_block, by_scipy_chunks, by_scipy_columns)
    speedups = []
    print("SciPy's time over the kernel's")
    for dimension in (2, 3):
        for rows in ROWS:
            matrix = stiffness_matrix(dimension, rows)
            for columns in COLUMNS:
                block = rng.normal(size=(columns, matrix.shape[0])).T
                assert abs(by_kernel(matrix, block) - matrix @ block).max() < 1e-12
                kernel, *scipy = best_seconds(methods, matrix, block)
                speedup = min(scipy) / kernel
                report(f"{dimension}-D, {matrix.shape[0]:,} rows, {columns} columns", speedup)
                if columns > 1:
                    speedups.append(speedup)
    report("Least, for two columns or more", min(speedups))
    report("Geometric mean, for two columns or more", np.exp(np.mean(np.log(speedups))))


if __name__ == "__main__":
    main()
