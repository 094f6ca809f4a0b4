"""Real problems that are not coercive: waves without damping, and saddle points."""

import re

import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
import indefinite
import problems
import tuned
from common import random_values
from demo_scripts import definition
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.stability.tuning import CoverTuning, InfSupTuning, StabilityTuning
from indefinite import assert_certified
from reference import Reference


@pytest.fixture(scope="module")
def membrane():
    arguments = indefinite.membrane()
    return arguments, *assert_certified(arguments)


def test_a_membrane_between_two_resonances(membrane):
    _, model, effectivities = membrane
    assert effectivities.max() < 10
    assert re.search(r"stability: inf-sup, from \d+ anchors\n.*but for a chance", str(model))


def test_gradients_and_files(membrane, folder):
    arguments, model, _ = membrane
    reference = Reference(**arguments)
    solution = model.solve([5.1, 6.5])
    for k, slope in zip([5.1, 6.5], solution.output_gradients["mean"][:, 0]):
        ahead, behind = (
            reference.output("mean", p, reference.solve(p)) for p in k + np.r_[1e-5, -1e-5]
        )
        assert slope == pytest.approx((ahead - behind) / 2e-5, 1e-5)
    model.save(folder / "membrane.nlrom")
    loaded = nlrom.load(folder / "membrane.nlrom", reference.V)
    assert str(loaded) == str(model)
    np.testing.assert_array_equal(loaded.solve([5.1, 6.5]).error_bound, solution.error_bound)
    reference.check(loaded, [5.5])


@pytest.mark.serial
@pytest.mark.parametrize("choices", [dict(linear=True), dict(latent_dim=3)])
def test_one_space_and_a_smooth_manifold(membrane, choices):
    model, _ = assert_certified(membrane[0], 1e-3, **choices)
    assert model.charts == 1


@pytest.mark.serial
def test_the_stages_need_no_supremizer():
    arguments = indefinite.cavity(pinned=True)
    problem = nlrom.AffineProblem(**arguments)
    # Snapshots are free of divergence, so Galerkin's equations would say nothing of the pressure.
    blocks = nlrom.project(problem, nlrom.pod_basis(problem, np.geomspace(0.1, 1, 6)))
    for model in (nlrom.train(blocks, 6), nlrom.train(blocks, 3, chart_rtol=1e-1)):
        assert Reference(**arguments).check(model, [0.13, 0.8])[0].max() < 1e-3


@pytest.mark.parametrize("inflow", [pytest.param(0, marks=pytest.mark.serial), 1])
def test_the_stokes_channel(inflow):
    model, _ = assert_certified(definition("stokes_channel", cells=3, inflow=inflow))
    assert "saddle point" in str(model)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["darcy", "control"])
def test_other_saddle_points(name):
    model, _ = assert_certified(getattr(indefinite, name)(4))
    assert ("1 anchor of" if name == "darcy" else "anchors of") + " a saddle point" in str(model)


@pytest.mark.serial
def test_a_resonance_is_named_and_only_its_neighbours_are_uncertified():
    arguments = indefinite.membrane(3, 6)
    reference = Reference(**arguments)
    K, M = reference.on_free(arguments["a"][0]), reference.on_free(arguments["a"][1][1])
    resonance = np.sqrt(scipy.linalg.eigvalsh(K, M)[0])
    with pytest.warns(UserWarning, match="resonance") as caught:
        model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-4)
    (ends,) = re.findall(r"k in \[(.*?), (.*?)\]", str(caught[0].message))
    assert resonance - 0.01 < float(ends[0]) <= resonance <= float(ends[1]) < resonance + 0.01
    values = np.r_[resonance, np.linspace(3, 6, 3001)]
    solution = model.solve(values)
    assert not solution.certified[0] and solution.certified[abs(values - resonance) > 0.01].all()
    assert solution.relative_error_bound[solution.certified].max() <= 1e-4
    reference.check(model, resonance + np.array([-1, -0.011, 1e-4, 0.011, 0.3]))


@pytest.mark.serial
def test_a_bound_has_an_estimate_where_it_proves_nothing():
    arguments = indefinite.membrane(4, 5)
    bound = discretisation_of(nlrom.AffineProblem(**arguments)).stability.bound
    points = np.linspace(4, 5, 10001)[:, None]
    values, is_proved = bound.evaluate(points)
    assert 0.99 < is_proved.mean() < 1
    assert (values > 0).all()
    np.testing.assert_array_equal(bound(points), np.where(is_proved, values, 0))


def test_a_free_pressure_is_refused_with_a_cure_that_works():
    with pytest.raises(ValueError, match="singular at nu.*Pin one of its dofs"):
        nlrom.reduce(nlrom.AffineProblem(**indefinite.cavity()))
    assert_certified(indefinite.cavity(pinned=True))


@pytest.mark.serial
@pytest.mark.parametrize(("name", "norm"), [("membrane", r"k0\*\*2"), ("cavity", "Stokes")])
def test_without_a_norm_the_usual_one_is_shown(name, norm):
    with pytest.raises(ValueError, match=f"needs inner_product.*{norm}"):
        nlrom.reduce(nlrom.AffineProblem(**getattr(indefinite, name)() | dict(inner_product=None)))


@pytest.mark.serial
def test_a_proof_that_costs_too_much_leaves_a_good_model_with_an_estimate():
    one_anchor = StabilityTuning(inf_sup=InfSupTuning(cover=CoverTuning(max_anchors=1)))
    arguments = indefinite.membrane(4.55, 7.1)
    with pytest.warns(UserWarning, match="would take more than 1 factorisations.*an estimate"):
        model = nlrom.reduce(tuned.problem(arguments, stability=one_anchor), 1e-4)
    check = nlrom.validate(nlrom.AffineProblem(**arguments), model, random_values(model, 5))
    assert not check.certified.any() and check.relative_error.max() < 1e-4
    assert np.isfinite(check.error_bound).all() and "bound: an estimate" in str(model)


@pytest.mark.serial
def test_a_change_of_sign_makes_a_problem_coercive():
    arguments = problems.reaction()
    (k, stiffness), mass = arguments["a"]
    model, _ = assert_certified(arguments | dict(a=[(-k, stiffness), (-1, mass)]))
    assert "change of phase or sign" in str(model) and "chance" not in str(model)


def test_a_distributed_solver():
    assert_certified(indefinite.membrane(5.2, 6.2) | dict(petsc_options={"pc_type": "lu"}), 1e-3)


@pytest.mark.serial
@settings(max_examples=6)
@given(st.floats(3, 12), st.floats(-30, 30), st.sampled_from([1e-9, 1, 2e11]))
def test_the_bound_is_below_the_singular_value_in_any_units(k0, wind, unit):
    arguments = indefinite.membrane(k0, 1.03 * k0, cells=5)
    v, u = arguments["inner_product"].arguments()
    terms = [(1, arguments["a"][0]), arguments["a"][1], (wind, u.dx(0) * v * ufl.dx)]
    scale = nlrom.Parameter(u.ufl_function_space().mesh, "scale", unit, 2 * unit)
    arguments |= dict(a=[(scale * theta, form) for theta, form in terms], outputs=None)
    arguments["parameters"].append(scale)
    bound = discretisation_of(nlrom.AffineProblem(**arguments)).stability.bound
    reference = Reference(**arguments)
    values = np.column_stack([k0 * np.linspace(0.9, 1.1, 21), unit * np.linspace(0.5, 3, 21)])
    assert (bound(values) <= [reference.singular_value(row) for row in values]).all()
    assert bound.evaluate(values[10:14]).is_proved.sum() >= 3


def test_an_inner_product_that_is_symmetric_but_for_rounding():
    arguments = indefinite.darcy(3)
    v, u = arguments["inner_product"].arguments()
    arguments["inner_product"] += 1e-12 * u[0] * v[1] * ufl.dx
    assert_certified(arguments)
