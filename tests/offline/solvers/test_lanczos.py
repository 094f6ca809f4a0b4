"""The ends that Lanczos steps prove enclose the spectrum of an operator that is known densely."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_oracle import SLOPPY_SOLVER, random_oracle
from dolfinx_nlrom.offline.solvers import lanczos
from dolfinx_nlrom.offline.solvers.lanczos import LOWER, UPPER, ErrorWeights, Lanczos

SIZE = 60
FREEDOM = 4
UNWEIGHTED = ErrorWeights([1], [0])
SEEDS = st.integers(0, 2**32)
SPECTRA = {
    "even": lambda rng: np.linspace(1, 2, SIZE),
    "indefinite": lambda rng: rng.uniform(-3, 1, SIZE),
    "graded": lambda rng: np.geomspace(1e-8, 1, SIZE),
    "clustered": lambda rng: rng.choice([-1, 0.5, 2], SIZE) + 1e-9 * rng.normal(size=SIZE),
    "isolated": lambda rng: np.concatenate([[-5, 40], rng.uniform(0, 1, SIZE - 2)]),
    "one value": lambda rng: np.full(SIZE, 7.0),
}


def operator_with(oracle, values, vectors):
    """The dense operator with these eigenvalues and M-orthonormal eigenvectors."""
    return vectors * values @ vectors.T @ oracle.M


def proved_intervals(oracle, run, apply, steps, weights=UNWEIGHTED):
    """The proved interval after each step, shape (steps, 2).

    ``apply`` takes the whole block, and returns its image and a bound on each column's error.
    """
    intervals = []
    for _ in range(steps):
        image, errors = apply(oracle.whole(run.block))
        run.step(oracle.local(image), errors[None])
        intervals.append([run.proved_end(side, weights).value for side in (LOWER, UPPER)])
    return np.array(intervals)


def applied_to_rounding(oracle, operator, size):
    """An ``apply`` for a dense ``operator`` whose norm is ``size``."""
    return lambda block: (operator @ block, 1e-12 * size * oracle.norms(block))


def hidden_eigenvectors(oracle, rng, block, part):
    """An orthonormal basis, along whose first vector ``block`` has only this ``part``."""
    noise = rng.normal(size=(SIZE, SIZE - FREEDOM))
    vectors = oracle.orthonormalised(np.hstack([block, noise]))
    seen, unseen = vectors[:, 0].copy(), vectors[:, -1].copy()
    sine = part / np.linalg.norm(oracle.gram(seen[:, None], block))
    cosine = np.sqrt(1 - sine**2)
    vectors[:, 0] = sine * seen + cosine * unseen
    vectors[:, -1] = cosine * seen - sine * unseen
    return vectors


@pytest.mark.parametrize("kind", SPECTRA)
@settings(max_examples=3)
@given(seed=SEEDS, unit=st.sampled_from([1e-20, 1.0, 1e20]))
def test_the_interval_holds_the_spectrum_at_every_step_and_tightens(kind, seed, unit):
    rng = np.random.default_rng(seed)
    with random_oracle(rng, SIZE) as oracle:
        values = unit * SPECTRA[kind](rng)
        size = abs(values).max()
        operator = operator_with(oracle, values, oracle.random_orthonormal(rng, SIZE))
        run = Lanczos(oracle.product, lanczos.random_start(oracle.product, FREEDOM, seed % 1000))
        apply = applied_to_rounding(oracle, operator, size)
        lower, upper = proved_intervals(oracle, run, apply, 40).T

    assert (lower <= values.min()).all() and (values.max() <= upper).all()
    excess = np.maximum(values.min() - lower, upper - values.max()) / size
    assert excess[-1] < 0.05
    if kind != "one value":  # That is proved at once.
        assert excess[-1] < 0.01 * excess[1]
    assert len(run) == 40 and not run.proved_end(UPPER, UNWEIGHTED).is_noisy
    assert values.min() - 1e-9 * size <= run.ritz_range[0]
    assert run.ritz_range[1] <= values.max() + 1e-9 * size


@pytest.mark.parametrize("outlier", [-30.0, -1.5, 1.1, 3.0])
@settings(max_examples=2)
@given(seed=SEEDS)
def test_an_eigenvalue_that_the_start_barely_sees_is_never_excluded(seed, outlier):
    """This is the worst case that the level allows, and Ritz values miss it for many steps."""
    rng = np.random.default_rng(seed)
    with random_oracle(rng, SIZE) as oracle:
        start = lanczos.random_start(oracle.product, FREEDOM, seed % 1000)
        vectors = hidden_eigenvectors(oracle, rng, oracle.whole(start.block), 1.01 * start.level)
        values = np.concatenate([[outlier], np.linspace(-1, 1, SIZE - 1)])
        apply = applied_to_rounding(oracle, operator_with(oracle, values, vectors), abs(outlier))
        run = Lanczos(oracle.product, start)
        first = proved_intervals(oracle, run, apply, 2)
        assert abs(run.ritz_range).max() < 1
        lower, upper = np.vstack([first, proved_intervals(oracle, run, apply, 30)]).T

    assert (lower <= values.min()).all() and (values.max() <= upper).all()


@pytest.mark.parametrize(
    ("weights", "weight_at_outlier"),
    [(UNWEIGHTED, 1), (ErrorWeights([10], [0]), 10), (ErrorWeights([1], [2]), 9)],
)
def test_errors_that_hide_an_eigenvalue_do_not_exclude_it(weights, weight_at_outlier):
    """The solver removes all that would show the eigenvalue 3, and reports so much as its error."""
    rng = np.random.default_rng(0)
    with random_oracle(rng, SIZE) as oracle:
        start = lanczos.random_start(oracle.product, FREEDOM, 0)
        vectors = hidden_eigenvectors(oracle, rng, oracle.whole(start.block), 1.01 * start.level)
        others = np.linspace(-1, 1, SIZE - 1)
        true = operator_with(oracle, np.concatenate([[3], others]), vectors)
        spoilt = operator_with(oracle, np.concatenate([[0], others]), vectors)

        def apply(block):
            return spoilt @ block, oracle.norms((true - spoilt) @ block) / weight_at_outlier

        run = Lanczos(oracle.product, start)
        upper = proved_intervals(oracle, run, apply, 30, weights)[:, UPPER]

    assert run.ritz_range[UPPER] < 1.001
    assert (upper >= 3).all() and run.proved_end(UPPER, weights).is_noisy


@pytest.mark.parametrize("petsc_options", [None, SLOPPY_SOLVER])
@pytest.mark.parametrize("freedom", [4, 12, 48])
def test_the_level_of_a_start_is_the_quantile_of_its_distribution(freedom, petsc_options):
    """For S >= M, the part of M^-1 S^1/2 G along a unit vector is at least chi-distributed."""
    with random_oracle(np.random.default_rng(1), SIZE, petsc_options=petsc_options) as oracle:
        product = oracle.product
        start = lanczos.random_start(product, freedom, seed=5)
        block = oracle.whole(start.block)
        S = oracle.whole(product.majorant(product.matrix)[:, None])
        G = oracle.whole(product.dofs.normal_noise(freedom, 5))

    assert scipy.linalg.eigvalsh(np.diag(S[:, 0]), oracle.M)[0] >= 1
    assert scipy.stats.kstest(G.ravel(), "norm").pvalue > 1e-3
    assert np.linalg.norm(oracle.norms(block)) == pytest.approx(1, abs=1e-12)
    exact = np.linalg.solve(oracle.M, np.sqrt(S) * G)
    norm = np.trace(oracle.gram(exact, block))  # The block is this much shorter than `exact`.
    quantile = scipy.stats.chi.ppf(lanczos.RISK, freedom)
    solver_error = np.linalg.norm(oracle.norms(exact - norm * block))
    assert start.level <= (quantile - solver_error) / norm
    if petsc_options is None:
        assert start.level > 0.99 * quantile / norm
