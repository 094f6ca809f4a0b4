"""The compiled sparse products, against exact fractions and against SciPy."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from dolfinx_nlrom.kernels import compensated
from dolfinx_nlrom.kernels.sparse_product import csr_times_block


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
