"""A sketch has exact Galerkin blocks, and estimates dual norms as well as its probes promise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_oracle import DenseEquation, random_oracle
from dolfinx_nlrom.offline.solvers.orthogonal import OrthonormalSet
from dolfinx_nlrom.offline.spaces.projection.sketch import PROBE_COUNT, Sketch, draw_probes

SEEDS = st.integers(0, 2**32)
SIZE = 100
# The relative standard deviation of a chi-distributed estimate.
DEVIATION = 1 / np.sqrt(2 * PROBE_COUNT)


def sketch_of(dense, basis):
    """A sketch that finds two vectors of the whole ``basis`` at its start, and gets two parts."""
    oracle = dense.oracle
    first, *parts = (oracle.local(part) for part in np.split(basis, [2, 3], axis=1))
    span = OrthonormalSet(oracle.product)
    span.append(first)
    sketch = Sketch(oracle.product, dense.equation, span, draw_probes(oracle.product, degree=48))
    for vectors in parts:
        span.append(vectors)
        sketch.extend(vectors, np.zeros(len(dense.terms)))
    return sketch


@settings(max_examples=8)
@given(seed=SEEDS, decades=st.sampled_from([0, 1, 2]))
def test_probes_estimate_dual_norms_with_no_bias_and_the_stated_deviation(seed, decades):
    rng = np.random.default_rng(seed)
    with random_oracle(rng, SIZE, decades) as oracle:
        probes = oracle.whole(draw_probes(oracle.product, degree=48))

    rough = oracle.cholesky @ rng.normal(size=(SIZE, 200))  # All modes have a like share.
    ratios = np.linalg.norm(probes.T @ rough, axis=0) / oracle.dual_norms(rough)
    assert ratios.mean() == pytest.approx(1, abs=0.06)
    assert 0.5 * DEVIATION < ratios.std() < 1.3 * DEVIATION
    # The smoothest functional may be overestimated, which only makes a space grow further.
    smooth = oracle.M.diagonal()[:, None]
    assert np.linalg.norm(probes.T @ smooth) > (1 - 4 * DEVIATION) * oracle.dual_norms(smooth)[0]


@settings(max_examples=8)
@given(seed=SEEDS)
def test_a_sketch_has_exact_blocks_and_estimates_galerkin_residuals(seed):
    rng = np.random.default_rng(seed)
    with random_oracle(rng, SIZE, decades=1) as oracle:
        dense = DenseEquation(oracle, rng)
        basis = dense.snapshot_basis(rng, 8)
        system = sketch_of(dense, basis).system()

    terms = dense.residual_terms(basis).astype(float)
    np.testing.assert_allclose(system.galerkin, terms.T @ basis, atol=1e-11)
    weights = np.array([dense.galerkin_weights(basis, dense.random_thetas(rng)) for _ in range(10)])
    estimates = np.linalg.norm(weights @ system.residual_factor, axis=1)
    np.testing.assert_allclose(estimates, oracle.dual_norms(terms @ weights.T), rtol=4 * DEVIATION)


@pytest.mark.parametrize("has_solver", [False, True])
def test_preconditioned_residuals_are_those_of_a_dense_solve(has_solver):
    rng = np.random.default_rng(0)
    with random_oracle(rng, SIZE) as oracle:
        dense = DenseEquation(oracle, rng)
        basis = dense.snapshot_basis(rng, 5)
        sketch = sketch_of(dense, basis)
        weights = rng.normal(size=(3, len(sketch.system().defects)))
        matrix = dense.operator(dense.random_thetas(rng)) if has_solver else oracle.M
        solver = oracle.product.solvers(oracle.distributed(matrix)) if has_solver else None
        vectors = oracle.whole(sketch.preconditioned(weights, solver))

    expected = np.linalg.solve(matrix, dense.residual_terms(basis).astype(float) @ weights.T)
    assert (oracle.norms(vectors - expected) < 1e-10 * oracle.norms(expected)).all()
