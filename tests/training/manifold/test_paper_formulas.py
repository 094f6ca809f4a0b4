"""The blocks and one iteration of Algorithm 1, against the paper's formulas computed densely.

Numbers in parentheses are those of the paper's equations.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
import problems
from reference import Reference, pairs

LATENT, SIZE = 2, 7
FEATURES = 3  # The quadratic monomials of two latent coordinates.
SAMPLES = np.linspace(-4, -2, 9)


@pytest.fixture(scope="module")
def dense():
    """Our blocks, beside the paper's V, U, A_i, f and M^-1 as dense arrays on the free dofs."""
    arguments = problems.vortices(8)
    problem, reference = nlrom.AffineProblem(**arguments), Reference(**arguments)
    basis = nlrom.eigenbasis(problem, SIZE)
    free = reference.gather(reference.free)
    modes = np.array([reference.gather(mode.x.array)[free] for mode in basis]).T
    return SimpleNamespace(
        blocks=nlrom.project(problem, basis),
        V=modes[:, :LATENT],
        U=modes[:, LATENT:],
        A=[reference.on_free(form) for _, form in pairs(arguments["a"])],
        f=reference.on_free(arguments["L"][0][1]),
        M_inverse=np.linalg.inv(reference.on_free(arguments["inner_product"])),
    )


def assert_same(ours, expected):
    np.testing.assert_allclose(ours, expected, atol=1e-11)


def test_the_galerkin_blocks_are_those_of_26(dense):
    system, V, U = dense.blocks.system, dense.V, dense.U
    assert_same(system.galerkin[0, :LATENT], V.T @ dense.f)
    for tested, A_i in zip(system.operator_rows(system.galerkin), dense.A, strict=True):
        assert_same(tested.T[:LATENT], V.T @ A_i @ np.hstack([V, U]))


def test_products_of_the_residual_factor_are_the_blocks_of_28(dense):
    system, V, U = dense.blocks.system, dense.V, dense.U
    load, images = system.residual_factor[0], system.operator_rows(system.residual_factor)
    for i, A_i in enumerate(dense.A):
        q_i = U.T @ A_i.T @ dense.M_inverse @ dense.f
        assert_same(images[i, LATENT:] @ load, q_i)
        for j, A_j in enumerate(dense.A):
            S_ij = U.T @ A_i.T @ dense.M_inverse @ A_j @ U
            P_ij = U.T @ A_i.T @ dense.M_inverse @ A_j @ V
            assert_same(images[i, LATENT:] @ images[j, LATENT:].T, S_ij)
            assert_same(images[i, LATENT:] @ images[j, :LATENT].T, P_ij)


def first_iteration(dense, weights, penalty):
    """X_1 of Algorithm 1 from X_0 = 0, with its objective (20) and its change (23)."""
    V, U, f, M_inverse = dense.V, dense.U, dense.f, dense.M_inverse
    G = penalty * np.eye(FEATURES * (SIZE - LATENT))
    right_hand_side = np.zeros(len(G))
    samples = []
    for mu, weight in zip(SAMPLES, weights):
        A = np.exp(mu) * dense.A[0] + dense.A[1]
        c = np.linalg.solve(V.T @ A @ V, V.T @ f)  # (21)
        h = np.outer(c, c)[np.triu_indices(LATENT)]  # (41)
        E = U.T @ A.T @ M_inverse @ A @ U
        d = U.T @ A.T @ M_inverse @ (f - A @ V @ c)
        G += weight * np.kron(np.outer(h, h), E)  # (32)
        right_hand_side += weight * np.kron(h, d)
        samples.append((A, c, h))
    X = np.linalg.solve(G, right_hand_side).reshape(FEATURES, -1).T

    residuals = [f - A @ (V @ c + U @ X @ h) for A, c, h in samples]
    objective = weights @ [r @ M_inverse @ r for r in residuals] + penalty * np.sum(X**2)
    change = max(np.linalg.norm(X @ h) / np.linalg.norm([*c, *X @ h]) for _, c, h in samples)
    return SimpleNamespace(X=X, objective=objective, change=change)


@pytest.mark.parametrize(("weighting", "penalty"), [("coercivity", 0), ("none", 0), ("none", 1e-7)])
def test_one_update_solves_the_kronecker_system(dense, weighting, penalty):
    quadrature = np.linspace(1, 2, len(SAMPLES))
    # The coercivity of this problem is exp(mu).
    weights = quadrature * np.exp(-2 * SAMPLES) if weighting == "coercivity" else quadrature
    expected = first_iteration(dense, weights, penalty)

    with pytest.warns(UserWarning, match="did not reach"):
        model = nlrom.train(
            dense.blocks,
            LATENT,
            SAMPLES,
            start="zero",
            max_iterations=1,
            tol=1e-12,
            weights=quadrature,
            weighting=weighting,
            regularization=penalty,
            feature_cutoff=1e-12,
        )
    X = model._surrogate.embedding[LATENT:, LATENT:] @ model._surrogate.manifold.lifting
    np.testing.assert_allclose(X, expected.X, atol=1e-6 * abs(expected.X).max())
    # The stated coercivity is lowered a little, for the quadrature error of the advection.
    assert model.history.objective[0] == pytest.approx(expected.objective, 3e-6)
    assert model.history.change[0] == pytest.approx(expected.change, 1e-6)
    assert model.history.frobenius_change[0] == 1
