"""The defects of a projection bound what it misses, as dense algebra measures that."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_oracle import SLOPPY_SOLVER, DenseEquation, extended, random_oracle
from dolfinx_nlrom.offline.affine.equations import AnchorNorm
from dolfinx_nlrom.offline.solvers.inverse import MeasuredInverse
from dolfinx_nlrom.offline.spaces.projection.projector import Projector, project_equation

SEEDS = st.integers(0, 2**32)
SIZE = 100
SOLVERS = pytest.mark.parametrize("petsc_options", [None, SLOPPY_SOLVER], ids=["direct", "sloppy"])


def grown(dense, basis, equation=None, precise=False):
    """A projector that has been given the whole ``basis`` in two parts."""
    oracle = dense.oracle
    projector = Projector(oracle.product, equation or dense.equation, precise=precise)
    for vectors in np.split(basis, [2], axis=1):
        projector.extend(oracle.local(vectors), np.zeros(len(dense.terms)))
    return projector


def telling_weights(dense, basis, rng):
    """Columns of weights: each residual term alone, Galerkin residuals, and what cancels most."""
    terms = dense.residual_terms(basis).astype(float)
    galerkin = [dense.galerkin_weights(basis, dense.random_thetas(rng)) for _ in range(5)]
    cancelling = np.linalg.svd(np.linalg.solve(dense.oracle.cholesky, terms))[2]
    return np.vstack([np.eye(terms.shape[1]), galerkin, cancelling]).T


def assert_norms_are_bounds(dense, basis, system, rng, two_sided=False):
    """Check the residual norms of ``system``, and return how far above the truth each is.

    If ``two_sided``, the defects must also cover all that a computed norm is too large by.
    """
    oracle = dense.oracle
    weights = telling_weights(dense, basis, rng)
    true = oracle.dual_norms(dense.residual_terms(basis) @ extended(weights))
    stretch = 1 + oracle.product.distortion
    computed = np.linalg.norm(system.residual_factor.T @ weights, axis=0)
    slack = system.defects @ abs(weights)
    bounds = stretch * computed + slack
    assert (true <= bounds).all()
    if two_sided:
        assert (computed <= stretch * (true + slack)).all()
    return (bounds - true) / abs(weights).sum(axis=0)


def assert_galerkin_blocks(dense, basis, system):
    terms = dense.residual_terms(basis)
    errors = abs(system.galerkin - terms.T @ extended(basis)).max(axis=1)
    rounding = dense.oracle.product.distortion * dense.oracle.dual_norms(terms)
    assert (errors <= system.defects + rounding).all()


@SOLVERS
@pytest.mark.parametrize("precise", [False, True])
@settings(max_examples=4)
@given(seed=SEEDS, decades=st.sampled_from([0, 2, 5]))
def test_each_defect_bounds_what_the_residual_basis_misses(petsc_options, precise, seed, decades):
    rng = np.random.default_rng(seed)
    if petsc_options:  # Jacobi's method has its limits.
        decades = min(decades, 2)
    with random_oracle(rng, SIZE, decades, petsc_options) as oracle:
        dense = DenseEquation(oracle, rng)
        basis = dense.snapshot_basis(rng, 5)
        projector = grown(dense, basis, precise=precise)
        system = projector.system()
        Q = oracle.whole(projector.residual_basis.vectors)

    terms = dense.residual_terms(basis)
    held = extended(oracle.M) @ (extended(Q) @ extended(system.residual_factor.T))
    assert (oracle.dual_norms(terms - held) <= system.defects).all()
    assert abs(oracle.gram(Q, Q) - np.eye(Q.shape[1])).max() <= oracle.product.distortion
    assert_galerkin_blocks(dense, basis, system)
    if petsc_options is None:
        assert (
            system.defects.max() < 10 * oracle.product.distortion * oracle.dual_norms(terms).max()
        )
        # The multiple of M adds no direction, and nor does the last material.
        assert precise or Q.shape[1] <= 2 + 3 * 5


@SOLVERS
@pytest.mark.parametrize("materials", [1, 2, 6])
@settings(max_examples=2)
@given(seed=SEEDS, accuracy=st.sampled_from([0.0, 1e-5]))
def test_a_projection_at_once_bounds_every_residual(petsc_options, seed, materials, accuracy):
    """With one material the unsymmetric term is only measured, and with six all terms are."""
    rng = np.random.default_rng(seed)
    with random_oracle(rng, SIZE, petsc_options=petsc_options) as oracle:
        dense = DenseEquation(oracle, rng, materials)
        basis = dense.snapshot_basis(rng, 6)
        vectors = oracle.local(basis)
        system = project_equation(oracle.product, dense.equation, vectors, accuracy=accuracy)

    excess = assert_norms_are_bounds(dense, basis, system, rng)
    assert_galerkin_blocks(dense, basis, system)
    if petsc_options is None:
        assert excess.max() < (accuracy + 1e-6) * oracle.dual_norms(dense.loads).max()


@pytest.mark.parametrize("error", [0.0, 1e-6])
@settings(max_examples=2)
@given(seed=SEEDS)
def test_the_norm_of_an_anchor_is_bounded_too(seed, error):
    """The solver inverts a matrix that is off by ``error``, so its residuals have to count."""
    rng = np.random.default_rng(seed)
    with random_oracle(rng, SIZE) as oracle:
        dense = DenseEquation(oracle, rng)
        basis = dense.snapshot_basis(rng, 5)
        thetas = dense.random_thetas(rng)
        B, L = dense.operator(thetas), oracle.cholesky
        sigma = 0.99 * np.linalg.svd(np.linalg.solve(L, np.linalg.solve(L, B).T))[1][-1]
        solver = oracle.product.solvers(oracle.distributed(B + error * np.eye(SIZE)))
        inverse = MeasuredInverse(oracle.product, oracle.distributed(B), solver)
        equation = replace(dense.equation, anchor_norm=AnchorNorm(inverse, sigma, thetas))
        projector = grown(dense, basis, equation)
        system = projector.system()
        Q = oracle.whole(projector.residual_basis.vectors)

    # With c for a term's coordinates, sigma B^-1 g - Q c is B^-1 of a small functional.
    held = extended(B) @ (extended(Q) @ extended(system.residual_factor.T))
    missed = np.linalg.solve(B, (sigma * dense.residual_terms(basis) - held).astype(float))
    assert (oracle.norms(missed) <= system.defects).all()
    assert system.defects.max() < 1e-8 + 1e4 * error


@pytest.mark.parametrize("has_solver", [False, True])
def test_preconditioned_residuals_are_those_of_a_dense_solve(has_solver):
    rng = np.random.default_rng(0)
    with random_oracle(rng, SIZE) as oracle:
        dense = DenseEquation(oracle, rng)
        basis = dense.snapshot_basis(rng, 5)
        projector = grown(dense, basis)
        weights = rng.normal(size=(3, len(projector.system().defects)))
        matrix = dense.operator(dense.random_thetas(rng)) if has_solver else oracle.M
        solver = oracle.product.solvers(oracle.distributed(matrix)) if has_solver else None
        vectors = oracle.whole(projector.preconditioned(weights, solver))

    expected = np.linalg.solve(matrix, dense.residual_terms(basis).astype(float) @ weights.T)
    assert (oracle.norms(vectors - expected) < 1e-8 * oracle.norms(expected)).all()
