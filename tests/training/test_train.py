"""`train` and `fit_snapshots`: their options, their limits, and the latent solve."""

from dataclasses import replace

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.training.manifold import start
from dolfinx_nlrom.training.tuning import ManifoldTuning
from petsc_log import factorization_count, solve_count
from reference import Reference

SAMPLES = np.linspace(-4.25, -1.75, 201)
FRESH = np.linspace(-4, -2, 5)
CUBIC = nlrom.PolynomialFeatures(3, homogeneous=True)


def lifting_matrix(model):
    """The paper's X of a manifold model."""
    surrogate, latent_dim = model._surrogate, model.latent_dim
    return surrogate.embedding[latent_dim:, latent_dim:] @ surrogate.manifold.lifting


def test_training_solves_nothing_of_full_size(vortices):
    _, problem, _ = vortices
    basis = nlrom.eigenbasis(problem, 40)

    # Projection solves with the factor of the inner product, which exists already.
    factorizations = factorization_count()
    blocks = nlrom.project(problem, basis)
    assert factorization_count() == factorizations

    solves = solve_count()
    assert nlrom.train(blocks, 8, SAMPLES).history.converged
    assert (factorization_count(), solve_count()) == (factorizations, solves)

    # A full-order solve does show in both counts.
    problem.solve(-3)
    assert factorization_count() > factorizations and solve_count() > solves


@pytest.mark.parametrize(
    "choices",
    [
        {},
        dict(features=nlrom.PolynomialFeatures(3)),
        dict(features=CUBIC, equation="least_residual", weighting="relative"),
        dict(features=lambda c: np.hstack([c[:, :1] * c, c**3]), weighting="none"),
    ],
)
def test_the_manifold_is_as_good_as_its_whole_basis(vortices, choices):
    arguments, problem, blocks = vortices
    model = nlrom.train(blocks, 8, SAMPLES, tol=1e-3, **choices)
    errors, effectivities = Reference(**arguments).check(model, FRESH)
    best = nlrom.validate(problem, model, FRESH)
    assert (errors < 1.25 * best.best_error / best.norm).all() and effectivities.max() < 3
    assert (model.latent_dim, model.lifting_dim) == (8, 40)
    assert model.solve(SAMPLES[20:-20]).converged.all()


def test_both_starts_reach_the_same_model(vortices):
    _, _, blocks = vortices
    from_fit = nlrom.train(blocks, 8, SAMPLES, start="lifted")
    from_zero = nlrom.train(blocks, 8, SAMPLES, start="zero")
    assert len(from_fit.history) < len(from_zero.history) / 2
    assert from_zero.history.change[-1] <= 1e-4 < from_zero.history.change[:-1].min()
    coefficients = from_fit.solve(FRESH).coefficients
    difference = coefficients - from_zero.solve(FRESH).coefficients
    assert abs(difference).max() < 1e-3 * abs(coefficients).max()


def test_the_start_from_a_few_dense_solves_is_that_from_all(vortices):
    _, problem, _ = vortices
    blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 120))
    thetas = blocks.thetas(SAMPLES[:, None])
    quick = start.unconstrained_solutions(blocks.system, thetas, 4, "galerkin", ManifoldTuning())
    np.testing.assert_allclose(quick, start.solve_densely(blocks.system, thetas, 4), atol=1e-6)


@pytest.mark.parametrize("penalty", [0, 1e-4])
def test_the_least_residual_objective_never_rises(vortices, penalty):
    _, _, blocks = vortices
    with pytest.warns(UserWarning, match="did not reach"):
        history = nlrom.train(
            blocks,
            3,
            SAMPLES,
            features=CUBIC,
            equation="least_residual",
            start="zero",
            tol=1e-12,
            max_iterations=25,
            regularization=penalty,
        ).history
    assert len(history) == 25 and (np.diff(history.objective) <= 0).all()


def test_the_whole_basis_gives_the_galerkin_model(vortices):
    _, _, blocks = vortices
    model, system = nlrom.train(blocks, 40), blocks.system
    diffusion, advection = system.operator_rows(system.galerkin)
    expected = np.linalg.solve((np.exp(-3) * diffusion + advection).T, system.galerkin[0])
    np.testing.assert_allclose(model.solve(-3).latent, expected, atol=1e-12)
    assert len(model.history) == 0 and "Linear" in str(model)


def test_the_online_model_does_not_grow_with_the_lifting(vortices):
    _, _, blocks = vortices
    manifold = nlrom.train(blocks, 3, SAMPLES, tol=0.1)._surrogate.manifold
    # Three latent coordinates have six features. The problem has one load and two terms.
    assert manifold.system.size <= 3 + 6 and manifold.system.residual_factor.shape[1] <= 1 + 2 * 9


def test_the_guard_rejects_a_spurious_root(vortices):
    _, _, blocks = vortices
    model = nlrom.train(blocks, 8, SAMPLES, feature_cutoff=1e-10, tol=1e-3)
    manifold, thetas = model._surrogate.manifold, blocks.thetas(np.full((200, 1), -3.0))
    starts = np.random.default_rng(0).normal(size=(200, 8)) * abs(model.solve(-3).latent).max()

    def residuals(manifold):
        points, converged = manifold.solve(thetas, starts)
        return np.linalg.norm(manifold.system.residual(thetas, points), axis=1)[converged]

    true_residual = model.solve(-3).error_bound * np.exp(-3)
    assert residuals(replace(manifold, guard=np.inf)).max() > 10 * true_residual
    assert len(residuals(manifold)) == 200 and residuals(manifold).max() < 4 * true_residual


def test_a_tolerance_below_rounding_ends_with_what_was_reached(vortices):
    arguments, _, blocks = vortices
    with pytest.warns(UserWarning, match=r"did not reach tol = 1e-30.*reached \d"):
        model = nlrom.train(blocks, 8, SAMPLES[::4], tol=1e-30, max_iterations=10**6)
    assert not model.history.converged
    Reference(**arguments).check(model, FRESH)


def test_more_features_than_samples(vortices):
    _, problem, blocks = vortices
    with pytest.warns(UserWarning, match="210 features, more than the 21 samples"):
        model = nlrom.train(blocks, 20, SAMPLES[::10])
    check = nlrom.validate(problem, model, [-3.94, -3.05, -2.2])
    assert (check.error < 1.1 * check.best_error).all() and (check.effectivity >= 1).all()


@pytest.mark.parametrize(
    ("choices", "error", "message"),
    [
        (
            dict(latent_dim=39, features=nlrom.PolynomialFeatures(9)),
            MemoryError,
            r"need [\d,.]+ GB",
        ),
        (dict(latent_dim=41), ValueError, "latent_dim is 41, but the basis has 40"),
        (dict(latent_dim=0), ValueError, "latent_dim must be at least 1"),
        (dict(latent_dim=2.5), TypeError, "latent_dim must be an integer"),
        (dict(samples=[]), ValueError, "samples is empty"),
        (dict(samples=[np.nan]), ValueError, "samples must be finite"),
        (dict(tol=0), ValueError, "tol must be"),
        (dict(weights=[1, 2]), ValueError, "weights must be 512 numbers"),
        (dict(samples=[-3, -2], weights=[1, -1]), ValueError, "weights must be finite"),
        (dict(equation="newton"), ValueError, "equation must be one of"),
        (dict(regularization=-1), ValueError, "regularization must be"),
        (dict(features="cubic"), TypeError, "features must be"),
        (dict(features=lambda c: c[0]), ValueError, "features must map"),
        (dict(features=lambda c: np.full_like(c, np.nan)), ValueError, "features must be finite"),
    ],
)
def test_bad_choices_are_refused_on_every_rank(vortices, choices, error, message):
    _, _, blocks = vortices
    with pytest.raises(error, match=message):
        nlrom.train(blocks, **{"latent_dim": 3} | choices)


def test_the_snapshot_fit_is_ridge_regression(vortices):
    arguments, problem, blocks = vortices
    reference, samples = Reference(**arguments), SAMPLES[::20]
    modes = [mode.x.array for mode in nlrom.eigenbasis(problem, 40)]
    solutions = [reference.solve(mu) for mu in samples]
    # The coefficients of the snapshots, from their norms by polarisation.
    C = np.array(
        [
            [(reference.norm(u + m) ** 2 - reference.norm(u - m) ** 2) / 4 for m in modes]
            for u in solutions
        ]
    )
    H = nlrom.PolynomialFeatures()(C[:, :3])
    X = np.linalg.solve(H.T @ H + 1e-6 * np.eye(6), H.T @ C[:, 3:]).T
    for snapshots in (None, problem.solve(samples)):
        model = nlrom.fit_snapshots(
            problem, blocks, 3, samples, snapshots=snapshots, regularization=1e-6
        )
        np.testing.assert_allclose(lifting_matrix(model), X, atol=1e-7 * abs(X).max())
    reference.check(model, FRESH)
    with pytest.raises(ValueError, match="2 snapshots for 11 samples"):
        nlrom.fit_snapshots(problem, blocks, 3, samples, snapshots=snapshots[:2])


def test_blocks_and_models_with_other_parameters_are_refused(vortices):
    arguments, problem, blocks = vortices
    extra = nlrom.Parameter(problem.V.mesh, "extra", 0, 1)
    other = nlrom.AffineProblem(**arguments | dict(parameters=[*problem.parameters, extra]))
    with pytest.raises(ValueError, match="blocks has other parameters"):
        nlrom.fit_snapshots(other, blocks, 3, 8)
    with pytest.raises(ValueError, match="model has other parameters"):
        nlrom.validate(other, nlrom.train(blocks, 40), [-3, 0])
