"""The blocks and one lifting update, against the paper's formulas computed densely."""

from types import SimpleNamespace

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
import problems
from reference import Reference, pairs

LATENT, SIZE = 2, 7
SAMPLES = np.linspace(-4, -2, 9)


@pytest.fixture(scope="module")
def dense():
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
        inverse=np.linalg.inv(reference.on_free(arguments["inner_product"])),
    )


def test_blocks(dense):
    system, V, U = dense.blocks.system, dense.V, dense.U
    tested, images = (
        system.operator_rows(system.galerkin),
        system.operator_rows(system.residual_factor),
    )

    def same(ours, theirs):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)

    same(system.galerkin[0, :LATENT], V.T @ dense.f)
    for i, Ai in enumerate(dense.A):
        same(tested[i].T[:LATENT], V.T @ Ai @ np.hstack([V, U]))
        same(
            images[i, LATENT:] @ system.residual_factor[0], U.T @ Ai.T @ dense.inverse @ dense.f
        )  # q
        for j, Aj in enumerate(dense.A):
            same(
                images[i, LATENT:] @ images[j, LATENT:].T, U.T @ Ai.T @ dense.inverse @ Aj @ U
            )  # S
            same(
                images[i, LATENT:] @ images[j, :LATENT].T, U.T @ Ai.T @ dense.inverse @ Aj @ V
            )  # P


@pytest.mark.parametrize(("weighting", "penalty"), [("coercivity", 0), ("none", 0), ("none", 1e-7)])
def test_one_update_solves_the_kronecker_system(dense, weighting, penalty):
    V, U, quadrature = dense.V, dense.U, np.linspace(1, 2, len(SAMPLES))
    weights = quadrature * np.exp(-2 * SAMPLES) if weighting == "coercivity" else quadrature
    G, right, parts = penalty * np.eye(3 * (SIZE - LATENT)), 0, []
    for mu, weight in zip(SAMPLES, weights):
        A = np.exp(mu) * dense.A[0] + dense.A[1]
        c = np.linalg.solve(V.T @ A @ V, V.T @ dense.f)
        h, b = np.outer(c, c)[np.triu_indices(LATENT)], dense.f - A @ V @ c
        G += weight * np.kron(np.outer(h, h), U.T @ A.T @ dense.inverse @ A @ U)
        right += weight * np.kron(h, U.T @ A.T @ dense.inverse @ b)
        parts.append((A, c, h, b))
    X = np.linalg.solve(G, right).reshape(3, -1).T
    residuals = [b - A @ U @ X @ h for A, _, h, b in parts]
    objective = weights @ [r @ dense.inverse @ r for r in residuals] + penalty * np.sum(X**2)
    change = max(np.linalg.norm(X @ h) / np.linalg.norm([*c, *X @ h]) for _, c, h, _ in parts)

    with pytest.warns(UserWarning, match="did not reach"):
        model = nlrom.train(
            dense.blocks, LATENT, SAMPLES, start="zero", max_iterations=1, tol=1e-12,
            weights=quadrature, weighting=weighting, regularization=penalty, feature_cutoff=1e-12,
        )  # fmt: skip
    ours = model._surrogate.embedding[LATENT:, LATENT:] @ model._surrogate.manifold.lifting
    np.testing.assert_allclose(ours, X, atol=1e-6 * abs(X).max())
    # The stated coercivity is lowered a little, for the quadrature error of the advection.
    assert model.history.objective[0] == pytest.approx(objective, 3e-6)
    assert model.history.change[0] == pytest.approx(change, 1e-6)
    assert model.history.frobenius_change[0] == 1
