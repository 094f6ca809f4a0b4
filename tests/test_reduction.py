"""`reduce`: its tolerance, its choices, and their overrides."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
import problems
from common import random_values
from demo_scripts import definition
from dolfinx_nlrom.offline.affine import full_order
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.parameters import sampling
from petsc_log import factorization_count
from reference import Reference


@pytest.mark.parametrize(
    ("define", "rtol", "degree", "most"),
    [
        (lambda: problems.vortices(24), 1e-6, 5, 4),
        (lambda: problems.vortices(24, load_factor=True), 1e-6, 5, 4),
        (lambda: definition("thermal_block", cells=24), 1e-5, 3, 10),
    ],
)
def test_unseen_parameters_meet_the_tolerance(define, rtol, degree, most, monkeypatch):
    monkeypatch.delattr(full_order, "solutions")
    arguments = define()
    problem = nlrom.AffineProblem(**arguments)
    assert discretisation_of(problem).stability.bound.rigorous  # Its proof has its own factors.
    before = factorization_count()
    values = random_values(default := nlrom.reduce(problem, rtol), 1000)
    assert default.solve(values).relative_error_bound.max() <= rtol
    model = nlrom.reduce(problem, rtol, features=nlrom.PolynomialFeatures(degree, True))
    # A snapshot would have needed a factor beside those of the preconditioners.
    reported = default.factorizations + model.factorizations
    assert factorization_count() - before <= MPI.COMM_WORLD.size * reported
    solution = model.solve(values)
    assert model.latent_dim <= most < model.lifting_dim
    assert solution.relative_error_bound.max() <= rtol
    if most == 4:  # Asking for the dimension that was found works too, and one less does not.
        assert (
            nlrom.reduce(problem, rtol, latent_dim=model.latent_dim).latent_dim == model.latent_dim
        )
        with pytest.warns(UserWarning, match="Raise latent_dim"):
            nlrom.reduce(problem, rtol, latent_dim=model.latent_dim - 1)
    assert solution.certified.all() and solution.converged.all()
    Reference(**arguments).check(model, values[:8])


def test_it_is_repeatable_and_seeded(vortices):
    first, same, other = (
        nlrom.reduce(vortices[1], seed=seed).solve(-3).error_bound for seed in (1, 1, 2)
    )
    assert first == same != other


def test_every_choice_can_be_overridden(vortices):
    problem, values = vortices[1], np.linspace(-4, -2, 200)
    basis = nlrom.residual_basis(problem, 1e-8)
    for choices, expected in [
        (dict(linear=True), "Linear"),
        (dict(linear=True, latent_dim=11), "Linear reduced model of dimension 11"),
        (dict(latent_dim=5), "5 latent"),
        (dict(features=nlrom.PolynomialFeatures(2)), "degree=2"),
        (dict(features=lambda c: np.hstack([c[:, :1] * c, c**3]), samples=60), "custom"),
        (dict(basis=basis), f"lifted to {len(basis)}"),
        (dict(samples=[-3.0]), "model"),
    ]:
        model = nlrom.reduce(problem, 1e-3, **choices)
        assert expected in str(model)
        assert model.solve(values).relative_error_bound.max() <= 1e-3


def test_where_a_lifting_buys_nothing_the_model_is_linear():
    arguments = problems.reaction()
    arguments["a"].pop()
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-8)
    assert model.latent_dim == model.lifting_dim == 1


@pytest.mark.parametrize(
    ("rtol", "choices", "cause", "reached"),
    [
        (1e-17, {}, "Rounding", 1e-10),
        (1e-6, dict(max_size=8), "max_size", 0.1),
        (1e-6, dict(latent_dim=2), "Raise latent_dim", 0.1),
    ],
)
def test_out_of_reach_it_warns_and_returns_its_best(vortices, rtol, choices, cause, reached):
    with pytest.warns(UserWarning, match=rf"reached a relative bound of \d.*{cause}"):
        model = nlrom.reduce(vortices[1], rtol, **choices)
    assert model.solve(np.linspace(-4, -2, 50)).relative_error_bound.max() < reached
    Reference(**vortices[0]).check(model, [-4, -3.1, -2])


def test_bad_arguments(vortices):
    for choices, error, message in [
        (dict(rtol=np.nan), ValueError, "rtol"),
        (dict(linear="yes"), TypeError, "linear"),
        (dict(linear=True, features=nlrom.PolynomialFeatures()), ValueError, "no features"),
        (dict(samples=np.ones((3, 2))), ValueError, "samples has shape"),
        (dict(seed=None), TypeError, "seed"),
    ]:
        with pytest.raises(error, match=message):
            nlrom.reduce(vortices[1], **choices)
    with pytest.raises(TypeError, match="problem must come from AffineProblem"):
        nlrom.reduce(vortices[0])


def test_samples_have_the_corners_and_a_log_scale():
    arguments = problems.rich(2)
    arguments["parameters"][0].upper = 2000.0
    values = sampling.draw(
        nlrom.AffineProblem(**arguments)._discrete.box, 1000, np.random.default_rng(0)
    )
    assert values[:4].tolist() == [[0.2, -1], [0.2, 1], [2000, -1], [2000, 1]]
    assert 0.3 < np.mean(values[:, 0] < 20) < 0.5 and abs(np.mean(values[:, 1])) < 0.05


def test_too_many_features(vortices):
    basis = nlrom.eigenbasis(vortices[1], 40)
    with pytest.warns(UserWarning, match="features, more than the .* samples"):
        nlrom.reduce(
            vortices[1],
            1e-3,
            basis=nlrom.residual_basis(vortices[1], 1e-9),
            latent_dim=9,
            samples=20,
        )
    with pytest.raises(MemoryError, match="GB"):
        nlrom.reduce(vortices[1], basis=basis, latent_dim=39, features=nlrom.PolynomialFeatures(9))


def test_a_given_basis_that_is_too_poor(vortices):
    with pytest.warns(UserWarning, match="give a larger one"):
        model = nlrom.reduce(vortices[1], 1e-3, basis=nlrom.eigenbasis(vortices[1], 12))
    Reference(**vortices[0]).check(model, [-3])
