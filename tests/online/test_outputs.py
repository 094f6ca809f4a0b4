"""Outputs, their bounds and their gradients."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
from common import random_values
from reference import Reference

STEPS = 1e-4 * np.eye(2)


@pytest.fixture(scope="module")
def reference(rich):
    return Reference(**rich[0])


@pytest.fixture(scope="module")
def crude(rich):
    """Blocks so poor that every term of a bound or a gradient matters."""
    return nlrom.project(rich[1], nlrom.eigenbasis(rich[1], 12), dual_rtol=0.3)


@given(k=st.floats(0.2, 2), t=st.floats(-1, 1).map(lambda t: round(t, 9)))
def test_no_bound_is_below_its_error(rich, crude, reference, k, t):
    errors, _ = reference.check(rich[2], [[k, t]])
    assert errors[0] < 1e-4
    reference.check(nlrom.train(crude, 12), [[k, t]])


def test_the_output_bound_is_quadratic_in_the_tolerance(rich):
    solution = rich[2].solve(random_values(rich[2], 200))
    assert solution.output_bounds["mean"].max() < 1e-8


def test_validate_agrees_with_the_reference(rich, crude, reference):
    model, row = nlrom.train(crude, 12), [0.5, 0.7]
    check, exact = nlrom.validate(rich[1], model, row), reference.solve(row)
    errors, effectivities = reference.check(model, [row])
    assert check.norm[0] == pytest.approx(reference.norm(exact), 1e-9)
    assert check.relative_error == pytest.approx(errors, 1e-8)
    assert check.effectivity == pytest.approx(effectivities, 1e-8)
    miss = model.solve(row).outputs["moment"] - reference.output("moment", row, exact)
    assert check.output_errors["moment"][0] == pytest.approx(abs(miss), 1e-6)
    assert 0 < check.best_error[0] < check.error[0]


@pytest.mark.parametrize(
    "choices",
    [
        dict(latent_dim=12),
        dict(latent_dim=12, equation="least_residual"),
        dict(latent_dim=2, tol=0.1),
        dict(latent_dim=2, tol=0.1, equation="least_residual"),
        dict(
            latent_dim=3,
            tol=0.1,
            equation="least_residual",
            features=nlrom.PolynomialFeatures(3, True),
        ),
        dict(latent_dim=2, tol=0.1, samples=40, features=lambda c: np.hstack([c**2, np.sin(c)])),
    ],
)
def test_gradients_match_differences_of_the_model(crude, choices):
    model = nlrom.train(crude, feature_cutoff=1e-2, **choices)
    values = np.array([[0.5, 0.7], [1.4, -0.3], [1.1, 0.1]])
    for name, gradient in model.solve(values).output_gradients.items():
        ahead, behind = (
            [model.solve(values + s * h).outputs[name] for h in STEPS] for s in (1, -1)
        )
        differences = np.subtract(ahead, behind).T / 2e-4
        np.testing.assert_allclose(gradient, differences, atol=1e-6 * abs(differences).max())


def test_gradients_match_the_full_order_model(rich, reference):
    row = np.array([0.7, 0.4])
    for name, gradient in rich[2].solve(row).output_gradients.items():
        ahead, behind = (
            [reference.output(name, row + s * h, reference.solve(row + s * h)) for h in STEPS]
            for s in (1, -1)
        )
        np.testing.assert_allclose(gradient, np.subtract(ahead, behind) / 2e-4, 1e-6)


def test_the_objective_goes_to_scipy(rich):
    model = rich[2]
    bounds = list(model.parameters.values())
    best = scipy.optimize.minimize(model.objective("moment"), [1, 0], jac=True, bounds=bounds)
    assert best.success
    assert best.fun <= model.solve(random_values(model, 2000)).outputs["moment"].min()
    with pytest.raises(ValueError, match="output must be one of"):
        model.objective("peak")
