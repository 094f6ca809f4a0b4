"""Coercivity bounds, against dense generalised eigenvalues."""

import logging

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dot, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
import tuned
from common import condition, everywhere, strain
from demo_scripts import definition
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.stability.definiteness import margin_by_element
from dolfinx_nlrom.offline.stability.tuning import PointwiseTuning, StabilityTuning
from reference import Reference

# As on a mesh whose table of coefficients does not fit in memory.
NO_TABLE = StabilityTuning(pointwise=PointwiseTuning(table_memory_divisor=np.inf))


def sharpness(arguments, values, **tuning):
    """Return the package's bound over the true constant, which must never exceed one."""
    bound = discretisation_of(tuned.problem(arguments, **tuning)).stability.bound
    bounds = bound(np.array(values, dtype=float))
    reference = Reference(**arguments)
    exact = []
    with reference.at(reference.centre):
        M = reference.on_free(arguments.get("inner_product") or reference.a)
    for row in values:
        with reference.at(row):
            A = reference.on_free(reference.a)
        exact.append(scipy.linalg.eigvalsh(A + A.T, M + M.T)[0])
    assert (bounds <= np.maximum(exact, 0)).all()  # Zero says that none is known.
    return bounds / exact


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
@settings(max_examples=12)
@pytest.mark.serial
def test_the_bound_is_below_the_constant_of_random_problems(seed, definite, has_user_norm):
    rng = np.random.default_rng(seed)
    msh, V, u, v = problems.square(int(rng.integers(3, 8)))
    p, q = nlrom.Parameter(msh, "p", 0.1 if definite else -1, 1), nlrom.Parameter(msh, "q", 0, 2)

    def term(symmetric):
        K = rng.uniform(-0.15, 0.15, (2, 2))
        diffusion = fem.Constant(msh, 5 * K @ K.T if symmetric else K)
        wind = fem.Constant(msh, np.zeros(2) if symmetric else K[0].copy())
        reaction = fem.Constant(msh, rng.random())
        transport = dot(diffusion * grad(u), grad(v)) + dot(wind, grad(u)) * v
        return (transport + reaction * u * v / 9) * dx

    stiffness = inner(grad(u), grad(v)) * dx
    arguments = dict(
        a=[stiffness, (p, term(definite)), (q if definite else ufl.cos(3 * q) * p, term(definite))],
        L=v * dx,
        bcs=[condition(V, 0, problems.left)],
        parameters=[p, q],
        inner_product=stiffness + u * v * dx if has_user_norm else None,
    )
    inside = rng.uniform([p.lower, 0], [1, 2], (8, 2))
    assert sharpness(arguments, [*inside, [5, 7], [-2, 1]])[:8].min() > 0.01


def test_min_theta_is_sharp_on_the_thermal_block(caplog):
    values = np.random.default_rng(0).uniform(0.1, 1, (5, 4))
    with caplog.at_level(logging.INFO, "dolfinx_nlrom"):
        assert sharpness(definition("thermal_block", cells=8), values).min() > 1 - 1e-9
    assert "min-theta" in caplog.text


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.serial
def test_a_rotated_anisotropy_gets_a_sharp_bound(caplog, pointwise):
    tuning = StabilityTuning() if pointwise else NO_TABLE
    msh, V, u, v = problems.square()
    angle = nlrom.Parameter(msh, "angle", 0, np.pi)
    along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    arguments = dict(
        a=(0.1 * dot(grad(u), grad(v)) + dot(along, grad(u)) * dot(along, grad(v))) * dx,
        L=v * dx,
        bcs=[condition(V, 0, everywhere)],
        parameters=[angle],
    )
    values = np.linspace(0, np.pi, 23)[:, None]
    with caplog.at_level(logging.INFO, "dolfinx_nlrom"):
        assert sharpness(arguments, values, stability=tuning).min() > (0.25 if pointwise else 0.3)
    assert ("successive constraints" in caplog.text) != pointwise
    model = nlrom.reduce(tuned.problem(arguments, stability=tuning), 1e-3)
    assert model.solve(values).certified.all()
    assert Reference(**arguments).check(model, values[::4, 0])[0].max() < 1e-3


def test_a_wrong_stated_coercivity_is_refused():
    arguments = problems.reaction()
    (k,) = arguments["parameters"]
    bump = 1 + ufl.exp(-100 * (k - 0.3) ** 2)
    for stated, message in [
        (0, "must be positive"),
        (k - 0.5, "must be positive"),
        (ufl.sqrt(k - 0.5), "must be positive"),
        (1.01 * k, "true constant is about"),
        (0.1, "is 0.1 at k = 0.01"),
        (k * bump, "is .* at k = 0.[23]"),
    ]:
        with pytest.raises(ValueError, match=f"coercivity.*{message}"):
            nlrom.AffineProblem(**arguments | dict(coercivity=stated))


def test_a_problem_that_is_not_coercive_everywhere_is_refused_without_a_norm():
    arguments = problems.reaction()
    arguments["a"][1] = (-1, arguments["a"][1])  # Helmholtz.
    with pytest.raises(ValueError, match="not coercive at k = 0.01.*needs inner_product"):
        nlrom.reduce(nlrom.AffineProblem(**arguments | dict(inner_product=None)))
    with pytest.raises(ValueError, match="not coercive"):
        nlrom.AffineProblem(**arguments | dict(coercivity=1e-3))


@pytest.mark.parametrize(("volumetric", "expected"), [(0, True), (-0.49, True), (-0.51, False)])
def test_element_matrices_prove_semidefiniteness(volumetric, expected):
    msh, _, u, v = problems.square(4, ("Lagrange", 1, (2,)))
    k = nlrom.Parameter(msh, "k", 1, 2)
    problem = nlrom.AffineProblem((k, inner(u, v) * dx), v[0] * dx, parameters=[k])
    modulus = fem.Constant(msh, float(volumetric))
    density = inner(strain(u), strain(v)) + modulus * ufl.div(u) * ufl.div(v)
    margin = margin_by_element(1, density * dx, discretisation_of(problem).assembler)
    assert (margin is not None) == expected


def test_the_norm_stays_a_norm_at_a_strong_inflow():
    msh, V, u, v = problems.square(12)
    k = nlrom.Parameter(msh, "k", 0.02, 0.05)
    arguments = dict(
        a=[(k, inner(grad(u), grad(v)) * dx), (u.dx(0) + 0.1 * u) * v * dx],
        L=[],
        bcs=[
            condition(V, 1, problems.left),
            condition(V, 0, lambda x: np.isclose(x[1], 1) & (x[0] > 0.5)),
        ],
        parameters=[k],
    )
    problem = nlrom.AffineProblem(**arguments)
    check = nlrom.validate(problem, nlrom.reduce(problem, 1e-4), [0.02, 0.05])
    assert (check.norm > 0.1).all()
    assert (check.relative_error < 1e-4).all()
    assert check.certified.all()
