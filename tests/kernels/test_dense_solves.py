"""The compiled dense solves, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_nlrom.online.reduced_system import ReducedSystem

pytestmark = pytest.mark.serial
seeds = st.integers(0, 10**6)


def solve(loads, matrices, thetas):
    """Solve the affine system of these ``matrices`` (P, K, K) and ``loads`` (Q, K)."""
    table = np.vstack([loads, *np.asarray(matrices).mT])
    table = np.ascontiguousarray(table)
    return ReducedSystem(len(matrices), table, table, np.zeros(len(table))).solve(thetas)


@given(seeds, st.integers(1, 70), st.integers(1, 19), st.sampled_from([0, 1, 1e9]))
def test_a_batch_has_small_residuals_however_strong_the_skew_part(seed, size, count, skew):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(size, size))
    load = rng.normal(size=size)
    thetas = rng.uniform(1, 2, (count, 2))
    matrix = G @ G.T + np.eye(size) + skew * (G - G.T)
    z, is_regular = solve([load], [matrix], thetas)
    residuals = thetas[:, :1] * z @ matrix.T - thetas[:, 1:] * load
    assert is_regular.all()
    assert abs(residuals).max() <= 1e-11 * abs(matrix).max() * abs(z).max()


@given(seeds, st.integers(1, 30))
def test_a_zero_on_the_diagonal_is_solved_by_pivoting(seed, size):
    rng = np.random.default_rng(seed)
    matrix, load = rng.normal(size=(size, size)), rng.normal(size=size)
    if size > 1:
        matrix[0, 0] = 0
    z, is_regular = solve([load], [matrix], np.array([[2.0, 3.0]]))
    assert is_regular.all()
    np.testing.assert_allclose(z[0], np.linalg.solve(2 * matrix, 3 * load), 1e-8)


def test_a_singular_system_is_reported():
    z, is_regular = solve(np.ones((1, 2)), np.ones((1, 2, 2)), np.ones((1, 2)))
    assert not is_regular.any() and not z.any()


@given(st.integers(0, 99), st.integers(20, 70), st.booleans())
def test_a_single_symmetric_query_solves_as_lapack_does(seed, size, is_definite):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(2, size, size))
    loads = rng.normal(size=(2, size))
    thetas = 1 + rng.random(4)
    matrices = G @ G.mT + np.eye(size) if is_definite else G + G.mT
    z, is_regular = solve(loads, matrices, thetas[None])
    exact = np.linalg.solve(np.tensordot(thetas[:2], matrices, 1), thetas[2:] @ loads)
    assert is_regular[0] and abs(z[0] - exact).max() < 1e-9 * abs(exact).max()
