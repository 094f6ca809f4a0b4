"""What the bound of a saddle point costs, and that its short cuts keep it below the truth."""

from collections import Counter

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner, sym

import dolfinx_nlrom as nlrom
import indefinite
import parts
import tuned
from common import random_values
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.solvers.choice import SolverFactory
from dolfinx_nlrom.offline.solvers.costs import SolverCosts
from dolfinx_nlrom.offline.stability.tuning import CoverTuning, InfSupTuning, StabilityTuning
from indefinite import held, mixed
from reference import Reference

# As on a mesh so large that no sharper bound is worth another factor.
DEAR_ANCHORS = CoverTuning(solves_of_a_decade=0, seconds_for_a_decade=0)
TAYLOR_HOOD = (("Lagrange", 2, 2), ("Lagrange", 1))


def with_dear_anchors(arguments, **inf_sup):
    tuning = StabilityTuning(inf_sup=InfSupTuning(cover=DEAR_ANCHORS, **inf_sup))
    return tuned.problem(arguments, stability=tuning)


def brinkman(drags=(0, 1000), unit=1.0):
    """Flow through a channel with two porous blocks. All of the equations is times ``unit``."""
    msh, W, (u, p), (v, q), x = mixed(4, *TAYLOR_HOOD)
    nu = nlrom.Parameter(msh, "nu", 0.5, 2)
    left, right = (nlrom.Parameter(msh, name, *drags) for name in ("left", "right"))
    scale = nlrom.Parameter(msh, "scale", unit, 1.1 * unit)
    drag = ufl.conditional(x[1] < 0.5, ufl.conditional(x[0] < 0.5, left, right), 0)
    a = nu * inner(grad(u), grad(v)) + drag * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    return dict(
        a=scale * a * dx,
        L=inner(x[1], v[0]) * dx,
        bcs=[held(W, 0, lambda x: np.isclose(x[1] * (1 - x[1]), 0))],
        parameters=[nu, left, right, scale],
        inner_product=(inner(grad(u), grad(v)) + inner(p, q) / 100) * dx,
    )


def rubber(sign=-1, poisson_ratios=(0.3, 0.49999)):
    """A nearly incompressible block in SI units. With ``sign`` one, the form is coercive."""
    msh, W, (u, p), (v, q), x = mixed(3, *TAYLOR_HOOD)
    ratio = nlrom.Parameter(msh, "ratio", *poisson_ratios)
    shear_energy = 2e6 * inner(sym(grad(u)), sym(grad(v)))
    constraint = inner(div(u), q) + (1 - 2 * ratio) / (2e6 * ratio) * inner(p, q)
    return dict(
        a=(shear_energy - inner(p, div(v)) + sign * constraint) * dx,
        L=inner(1e4 * x[0], v[1]) * dx,
        bcs=[held(W, 0, lambda x: np.isclose(x[0], 0))],
        parameters=[ratio],
        inner_product=(shear_energy + inner(p, q) / 1e6) * dx,
    )


def sharpness(problem, arguments, values):
    """The bound over the dense singular value, at each row of ``values``."""
    reference = Reference(**arguments)
    bounds = discretisation_of(problem).stability.bound(np.array(values, dtype=float))
    return bounds / [reference.singular_value(row) for row in values]


@pytest.fixture
def calls(monkeypatch):
    """Counts the operators that are factored, and the tests of definiteness by their answers."""
    counts = Counter()
    make_solver, is_definite = SolverFactory.__call__, SolverFactory.is_definite

    def counted_solver(self, *args, **kwargs):
        counts["factors"] += 1
        return make_solver(self, *args, **kwargs)

    def counted_test(self, *args, **kwargs):
        answer = is_definite(self, *args, **kwargs)
        counts["definite" if answer else "not definite"] += 1
        return answer

    monkeypatch.setattr(SolverFactory, "__call__", counted_solver)
    monkeypatch.setattr(SolverFactory, "is_definite", counted_test)
    return counts


def test_one_factor_serves_the_bound_and_the_growth_of_a_duct(calls):
    arguments = parts.duct((4, 2, 2))
    problem = with_dear_anchors(arguments)
    calls.clear()
    model = nlrom.reduce(problem, 1e-4)
    assert calls == {"factors": 1, "definite": 2}
    assert "factorisations: 1\n" in str(model) and "1 anchor of a saddle point" in str(model)
    solution = model.solve(random_values(model, 2000))
    assert solution.certified.all() and solution.relative_error_bound.max() <= 1e-4
    Reference(**arguments).check(model, [[0.5, 1], [2, 1000], [1, 30]])

    # The bound is kept and its factor is not, so a second call factors the same matrix again.
    again = nlrom.reduce(problem, 1e-4)
    assert calls == {"factors": 2, "definite": 2}
    bounds = [each.solve([1, 30]).error_bound for each in (model, again)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-3)


@pytest.mark.serial
def test_further_anchors_are_spent_where_they_are_cheap_or_the_contrast_is_extreme():
    def anchor_count(problem):
        return int(discretisation_of(problem).stability.bound.derivation.split()[1])

    wide, extreme = (indefinite.cavity(pinned=True, viscosities=(1, top)) for top in (1e4, 1e8))
    assert anchor_count(with_dear_anchors(wide)) == 1
    assert anchor_count(nlrom.AffineProblem(**wide)) > 1
    assert anchor_count(with_dear_anchors(extreme)) > 1


@settings(max_examples=4)
@given(st.sampled_from([(0, 1000), (1e-3, 1e4)]), st.sampled_from([1e-9, 1, 2e11]), st.integers(0))
def test_a_drag_may_vanish_with_one_anchor_in_any_units(drags, unit, seed):
    arguments = brinkman(drags, unit)
    problem = with_dear_anchors(arguments)
    assert "1 anchor" in discretisation_of(problem).stability.bound.derivation
    low, high = drags
    corners = [[nu, left, right, unit] for nu in (0.5, 2) for left, right in [drags, (low, low)]]
    inside = sharpness(problem, arguments, [*corners, [1, high, high, unit]])
    assert 0.005 < inside.min() and inside.max() <= 1

    # Outside the box a drag may be negative, as far as the viscous term has made room for it.
    rng = np.random.default_rng(seed)
    outside = 10 ** rng.uniform([-2, -1, -1, -1], [2, 5, 3, 1], (8, 4)) * [1, 1, -1, unit]
    outside[0] = [1, -0.5, -0.5, unit]
    beyond = sharpness(problem, arguments, outside)
    assert beyond[0] > 0 and beyond.max() <= 1


@pytest.mark.serial
def test_too_large_a_share_fails_its_proof_and_the_terms_are_taken_as_written(calls):
    arguments = brinkman((1, 1000))
    problem = with_dear_anchors(arguments, shared_fraction=4)
    calls.clear()
    shares = sharpness(problem, arguments, [[0.5, 1, 1, 1], [2, 1000, 1, 1], [1, -0.5, 1, 1]])
    assert calls["not definite"] == 1
    assert (0 < shares[:2]).all() and shares.max() <= 1 and shares[2] == 0


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_nearly_incompressible_solid_is_a_saddle_point_with_either_sign(sign, calls):
    """The penalty spans a factor of 3e4, and nearly all of that lies beyond the box's middle."""
    arguments = rubber(sign)
    problem = with_dear_anchors(arguments)
    calls.clear()
    shares = sharpness(problem, arguments, [[0.3], [0.45], [0.499], [0.49999], [0.1], [0.4999999]])
    assert calls["factors"] == 1 and not calls["not definite"]
    assert "saddle point" in discretisation_of(problem).stability.bound.derivation
    assert 1e-3 < shares[:4].min() and shares.max() <= 1


@settings(max_examples=5)
@given(st.sampled_from([1e-7, 1, 1e6]), st.sampled_from([1, -3, 998.2, 1e-5]))
def test_the_constraint_may_have_any_factor(viscosity, density):
    """The norm ignores both, so that the problem may itself multiply an equation through."""
    msh, W, (u, p), (v, q), x = mixed(3, *TAYLOR_HOOD)
    nu = nlrom.Parameter(msh, "nu", viscosity, 4 * viscosity)
    a = nu * inner(grad(u), grad(v)) - inner(p, div(v))
    arguments = dict(
        a=(a + fem.Constant(msh, default_scalar_type(density)) * inner(div(u), q)) * dx,
        L=inner(x[1], v[0]) * dx,
        bcs=[held(W, 0, lambda x: np.isclose(x[1] * (1 - x[1]), 0))],
        parameters=[nu],
        inner_product=(inner(grad(u), grad(v)) + inner(p, q)) * dx,
    )
    discrete = discretisation_of(nlrom.AffineProblem(**arguments))
    bound = discrete.stability.bound
    assert bound.derivation == "from 1 anchor of a saddle point"
    root = np.linalg.inv(np.linalg.cholesky(discrete.product.matrix.gather().toarray()))
    values = viscosity * np.array([[1], [2], [4], [0.01], [100]])
    truth = []
    for row in values:
        A = discrete.operator.assembled_at(row).free.gather().toarray()
        truth.append(np.linalg.svd(root @ A @ root.T, compute_uv=False)[-1])
    shares = bound(values) / truth
    assert 0.02 < shares[:3].min() and shares.max() <= 1


@pytest.mark.serial
def test_a_compressible_solid_stays_coercive():
    problem = nlrom.AffineProblem(**rubber(1, poisson_ratios=(0.2, 0.3)))
    assert not discretisation_of(problem).stability.bound.is_inf_sup


@pytest.mark.serial
def test_the_anchor_that_balances_the_fields_is_the_first_of_the_proof(calls):
    arguments = brinkman((10, 20))
    left = arguments["parameters"][1]
    (v, _), (_, p) = map(ufl.split, arguments["inner_product"].arguments())
    arguments["a"] += left / 300 * inner(p.dx(0), v[0]) * dx
    problem = with_dear_anchors(arguments)
    calls.clear()
    shares = sharpness(problem, arguments, [[0.5, 10, 10, 1], [2, 20, 20, 1.1]])
    stability = discretisation_of(problem).stability
    assert calls["factors"] == stability.factorizations + (stability.anchor_factor is not None)
    assert 0 < shares.min() and shares.max() <= 1


@pytest.mark.serial
def test_slow_growth_gets_a_second_factor_although_factors_are_dear(calls, monkeypatch):
    problem = with_dear_anchors(brinkman((1e-3, 3e4)))
    dear = SolverCosts(setup=0.15, solve=1e-3, definiteness=0.15, product=3e-4)
    monkeypatch.setattr(SolverFactory, "costs", dear)
    calls.clear()
    nlrom.reduce(problem, 1e-4, linear=True)
    assert calls["factors"] > 1
