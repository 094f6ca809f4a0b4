"""Random probes bound dual norms, and fail as often as their formula says."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy import stats

from dense_oracle import SLOPPY_SOLVER, DenseEquation, extended, random_oracle
from dolfinx_nlrom.offline.spaces.projection.probes import (
    draw_certifying_probes,
    project_on_probes,
)
from dolfinx_nlrom.offline.spaces.projection.projector import project_equation
from dolfinx_nlrom.offline.spaces.projection.white_loads import WhiteLoads, root_polynomial

SEEDS = st.integers(0, 2**32)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [4, 5, 13, 40, 200])
def test_the_polynomial_lies_above_the_root_and_close_to_it(degree):
    t = extended(np.linspace(0, 1, 20_001)) ** 2
    values = chebyshev.chebval(2 * t - 1, extended(root_polynomial(degree)))
    assert (values >= np.sqrt(t)).all()
    assert (values - np.sqrt(t)).max() < 0.7 / degree


def test_loads_are_gaussian_and_independent_with_the_covariance_of_the_inner_product():
    count = 4000
    with random_oracle(np.random.default_rng(0), size=12, decades=1) as oracle:
        loads = oracle.whole(WhiteLoads(oracle.product, degree=60, seed=1).draw(0, count).loads)
        others = oracle.whole(WhiteLoads(oracle.product, degree=60, seed=2).draw(0, count).loads)

    white, other_white = (np.linalg.solve(oracle.cholesky, block) for block in (loads, others))
    noise = 4.5 / np.sqrt(count)
    np.testing.assert_allclose(white @ white.T / count, np.eye(12), atol=1.5 * noise)
    assert abs(white @ other_white.T / count).max() < noise
    assert abs(white[:, 1:] @ white[:, :-1].T / count).max() < noise
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_a_load_does_not_depend_on_how_the_sequence_is_cut():
    with random_oracle(np.random.default_rng(0)) as oracle:
        source = WhiteLoads(oracle.product, degree=9, seed=1)
        whole, part = source.draw(0, 40).loads, source.draw(17, 5).loads
    np.testing.assert_array_equal(whole[:, 17:22], part)


@pytest.mark.parametrize(("count", "risk"), [(4, 0.2), (16, 0.05), (48, 0.01)])
def test_the_failure_rate_follows_the_formula(count, risk):
    """Functionals that are orthonormal in the dual norm fail independently, so they are counted."""
    size, draws = 150, 24
    failures = 0
    with random_oracle(np.random.default_rng(0), size, decades=1) as oracle:
        for seed in range(draws):
            probes = draw_certifying_probes(
                oracle.product, count=count, risk=risk, degree=60, seed=seed
            )
            values = oracle.whole(probes.vectors).T @ oracle.cholesky
            failures += np.sum(np.linalg.norm(values, axis=0) / probes.divisor < 1)

    # The polynomial overstates norms a little, so the rate lies just below the formula.
    trials = size * draws
    assert (
        stats.binom.ppf(1e-3, trials, 0.8 * risk) < failures < stats.binom.isf(1e-3, trials, risk)
    )


def probed_system(dense, basis, count=256):
    oracle = dense.oracle
    product, vectors = oracle.product, oracle.local(basis)
    probes = draw_certifying_probes(product, count=count, risk=1e-15, degree=100, seed=1)
    exact = project_equation(product, dense.equation, vectors)
    return project_on_probes(product, dense.equation, vectors, exact, probes)


@pytest.mark.parametrize("petsc_options", [None, SLOPPY_SOLVER], ids=["direct", "sloppy"])
@settings(max_examples=5)
@given(seed=SEEDS, decades=st.sampled_from([0, 2, 7]), materials=st.sampled_from([1, 3, 8]))
def test_probes_bound_every_residual_and_by_little_more(petsc_options, seed, decades, materials):
    rng = np.random.default_rng(seed)
    with random_oracle(rng, 100, min(decades, 1) if petsc_options else decades, petsc_options) as o:
        dense = DenseEquation(o, rng, materials)
        basis = dense.snapshot_basis(rng, 6)
        system = probed_system(dense, basis)

    terms = dense.residual_terms(basis)
    galerkin = [dense.galerkin_weights(basis, dense.random_thetas(rng)) for _ in range(5)]
    cancelling = np.linalg.svd(np.linalg.solve(o.cholesky, terms.astype(float)))[2]
    weights = np.vstack([galerkin, np.eye(terms.shape[1]), cancelling])
    true = o.dual_norms(terms @ extended(weights.T))
    computed = np.linalg.norm(weights @ system.residual_factor, axis=1)
    assert (true <= computed + abs(weights) @ system.defects).all()
    if decades == 0:
        assert (computed[:5] < 2 * true[:5]).all()


def test_the_error_of_a_solver_is_deducted_and_a_large_one_gives_no_probes():
    def probes_with(relative_error):
        with random_oracle(np.random.default_rng(0), size=20, decades=0) as oracle:
            product = oracle.product
            product.solver = product.solvers(oracle.distributed((1 + relative_error) * oracle.M))
            return draw_certifying_probes(product, count=64, risk=1e-15, degree=30, seed=1)

    exact, inexact = probes_with(0.0), probes_with(0.1)
    shrinkage = np.linalg.norm(inexact.vectors) / np.linalg.norm(exact.vectors)
    assert inexact.divisor / exact.divisor < shrinkage < 0.999
    assert probes_with(1.0) is None
