"""The compiled sparse products, against exact fractions and against SciPy."""

import functools
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from dolfinx_nlrom.kernels import compensated, vector_groups
from dolfinx_nlrom.kernels.sparse_product import (
    GROUP_SIZE,
    csr_times_block,
    csr_times_group,
    jacobi_step,
)


def test_a_compensated_residual_is_exact_where_a_plain_one_cancels():
    rng = np.random.default_rng(0)
    A, x = scipy.sparse.csr_matrix(rng.normal(size=(5, 9))), rng.normal(size=9)
    b = A @ x
    exact = [
        Fraction(load) - sum(Fraction(entry) * Fraction(value) for entry, value in zip(row, x))
        for row, load in zip(A.toarray(), b)
    ]
    residual = compensated.residual(A.indptr, A.indices, A.data, x, b)
    assert residual.any()
    np.testing.assert_allclose(residual, np.array(exact, dtype=float), 1e-12)


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_a_block_product_is_scipy_s_for_any_number_of_vectors(count):
    rng = np.random.default_rng(0)
    dense = np.where(rng.random((7, 9)) < 0.3, rng.normal(size=(7, 9)), 0)
    dense[2] = 0
    A, vectors = scipy.sparse.csr_matrix(dense), rng.normal(size=(count, 9))
    images = np.full((count, 7), np.nan)
    csr_times_block(A.indptr, A.indices, A.data, vectors, images)
    np.testing.assert_allclose(images.T, A @ vectors.T, atol=1e-14)


@pytest.mark.parametrize("count", [1, GROUP_SIZE])
def test_the_operations_on_groups_are_numpy_s(count):
    rng = np.random.default_rng(0)
    A = scipy.sparse.csr_matrix(np.tril(rng.normal(size=(7, 7)), -1))
    arrays, weights = (A.indptr, A.indices, A.data), rng.normal(size=7)
    x, y, target = (vector_groups.zero_group(7, count) for _ in range(3))
    x[:], y[:] = rng.normal(size=(2, *x.shape))
    is_close = functools.partial(np.allclose, rtol=0, atol=1e-13)

    csr_times_group(*arrays, x, 2.0, None, target)
    assert is_close(target, 2 * A @ x)
    csr_times_group(*arrays, y, -1.0, target, target)
    assert is_close(target, A @ (2 * x - y))
    jacobi_step(*arrays, weights, y, x, target)
    assert is_close(target, x + weights[:, None] * (y - A @ x))
    vector_groups.scale_rows(weights, x, target)
    assert is_close(target, weights[:, None] * x)
    vector_groups.add_multiples(x, y[0], y, target)
    assert is_close(target, x + y[0] * y)
    assert is_close(vector_groups.column_products(x, y, weights), weights @ (x * y))
    assert is_close(vector_groups.column_products(x, y, None), np.sum(x * y, axis=0))
