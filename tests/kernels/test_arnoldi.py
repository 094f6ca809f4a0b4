"""The compiled rational Arnoldi process, against the subspace that NumPy's solves span."""

import numpy as np
import pytest

from dolfinx_nlrom.online.transient.rational_krylov import RationalKrylov

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("size", [8, 17, 31, 66])
def test_the_basis_is_orthonormal_and_spans_each_chain(size, symmetric):
    rng = np.random.default_rng(size)
    G, H = rng.normal(size=(2, size, size))
    operator, mass = G @ G.T, H @ H.T / size + np.eye(size)
    if not symmetric:
        operator += size * (H - H.T)  # Strong enough for row exchanges.
    loads, poles = rng.normal(size=(2, size)), (0.5, 20.0)
    basis = RationalKrylov(poles, depth=3).basis(operator, mass, loads, symmetric)
    np.testing.assert_allclose(basis @ basis.T, np.eye(6), atol=1e-14)

    right_sides = loads
    for level in range(3):
        vectors = np.linalg.solve((poles[level % 2] * mass + operator).T, right_sides.T).T
        so_far = basis[: 2 * level + 2]
        assert abs(vectors - vectors @ so_far.T @ so_far).max() < 1e-10 * abs(vectors).max()
        right_sides = basis[2 * level : 2 * level + 2] @ mass


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_chain_ends_in_an_invariant_subspace_and_a_singular_matrix_gives_no_basis(symmetric):
    operator, mass = np.diag([1.0, 2, 3, 4]), np.eye(4)
    load = np.array([[1.0, 1, 0, 0]])
    assert len(RationalKrylov((1.0,), depth=4).basis(operator, mass, load, symmetric)) == 2
    assert len(RationalKrylov((-1.0,), depth=4).basis(operator, mass, load, symmetric)) == 0
