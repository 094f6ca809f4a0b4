"""Which certificate `reduce` gives a space, and what the models of random probes promise."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_nlrom as nlrom
import parts
import tuned
from common import random_values
from demo_scripts import definition
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.spaces.certificates import PROBE_RISK, ProbeSupply
from dolfinx_nlrom.offline.spaces.growth.directions import vary_worst_samples
from dolfinx_nlrom.offline.spaces.tuning import ProbeTuning
from reference import Reference

CHANCE = "a chance of 1e-15 in each query"


def block_with_output():
    arguments = definition("thermal_block", cells=12)
    return arguments | {"outputs": {"mean": arguments["L"]}}


@pytest.mark.parametrize("petsc_options", [None, {"pc_type": "gamg"}])
def test_a_model_from_probes_bounds_its_field_and_its_output(petsc_options, folder):
    arguments = block_with_output()
    problem = nlrom.AffineProblem(**arguments, petsc_options=petsc_options)
    model = tuned.reduce(problem, 1e-4, tuned.with_probes())
    assert CHANCE in str(model) and model.charts == 1

    values = random_values(model, 2000)
    assert Reference(**arguments).check(model, values[:5])[0].max() < 1e-4
    solution = model.solve(values)
    assert solution.certified.all() and solution.relative_error_bound.max() < 1e-4

    model.save(folder / "probed.nlrom")
    loaded = nlrom.load(folder / "probed.nlrom")
    assert CHANCE in str(loaded)
    np.testing.assert_array_equal(loaded.solve(values).error_bound, solution.error_bound)


def test_what_is_fitted_to_its_residual_gets_exact_norms():
    """A manifold, charts and least squares would depend on the probes, and so could fool them."""
    block = nlrom.AffineProblem(**block_with_output())
    manifold = tuned.reduce(block, 1e-3, tuned.with_probes(), latent_dim=12)
    given = tuned.reduce(block, 1e-3, tuned.with_probes(), basis=nlrom.eigenbasis(block, 121))
    wind = nlrom.AffineProblem(**definition("turning_wind", cells=10))
    patches = tuned.reduce(wind, 1e-2, tuned.with_probes(tuned.SMALL_PATCHES))
    flow = tuned.reduce(nlrom.AffineProblem(**parts.duct((4, 2, 2))), 1e-2, tuned.with_probes())
    assert "patches" in str(patches)
    for model in (manifold, given, patches, flow):
        assert "in each query" not in str(model)


def test_a_small_problem_keeps_exact_norms():
    model = nlrom.reduce(nlrom.AffineProblem(**block_with_output()), 1e-5)
    assert "error bound: rigorous\n" in str(model) + "\n"


def test_the_risks_of_all_draws_and_norms_add_up_to_the_stated_one():
    supply = ProbeSupply(ProbeTuning(), norm_count=7)
    assert 7 * sum(map(supply._risk_of_one_norm, range(1, 40))) <= PROBE_RISK == 1e-15


def test_each_draw_is_independent_of_the_steering_probes_and_of_earlier_draws():
    problem = nlrom.AffineProblem(**block_with_output())
    product = discretisation_of(problem).product
    basis = nlrom.eigenbasis(problem, 30)._vectors
    supply = ProbeSupply(ProbeTuning(), norm_count=1)
    sets = [8 * supply.draw_steering(product, basis)]
    for _ in range(2):
        supply.draw_certifying(product, 64, basis)
        sets.append(supply.certifying.vectors)

    probes = np.hstack(sets)
    probes /= product.norms(probes)
    assert abs(product.gram(probes, probes) - np.eye(192)).max() < 0.6


def test_other_certifying_probes_change_the_bounds_and_nothing_else(monkeypatch):
    def model_with(seed):
        draw = ProbeSupply.draw_certifying

        def draw_with_another_seed(supply, *arguments):
            supply.seed = seed
            draw(supply, *arguments)

        with monkeypatch.context() as patch:
            patch.setattr(ProbeSupply, "draw_certifying", draw_with_another_seed)
            problem = nlrom.AffineProblem(**block_with_output())
            return tuned.reduce(problem, 1e-3, tuned.with_probes())

    models = [model_with(0), model_with(1)]
    values = random_values(models[0], 10)
    first, second = (model.solve(values) for model in models)
    np.testing.assert_allclose(first.outputs["mean"], second.outputs["mean"], rtol=1e-12)
    np.testing.assert_allclose(first.coefficients, second.coefficients, rtol=0, atol=1e-12)
    assert 1e-3 < abs(first.error_bound / second.error_bound - 1).max() < 0.5


def test_few_samples_that_are_searched_and_mended_serve_a_constrained_box():
    arguments = block_with_output()
    first, second = arguments["parameters"][:2]
    problem = nlrom.AffineProblem(**arguments, constraint=ufl.le(first, second))
    tuning = tuned.with_probes()
    tuning = replace(
        tuning,
        growth=replace(tuning.growth, first_search_size=4, max_size_for_all_samples=8),
        acceptance=replace(tuning.acceptance, mended_fraction=0.5),
    )
    model = tuned.reduce(problem, 1e-4, tuning, samples=12)

    values = random_values(model, 4000)
    values = values[values[:, 0] <= values[:, 1]]
    assert CHANCE in str(model) and model.solve(values).relative_error_bound.max() < 1e-4
    Reference(**arguments).check(model, values[:3])


def test_a_variant_differs_from_a_worst_sample_in_one_parameter_at_most():
    rng = np.random.default_rng(0)
    values, worst = rng.random((50, 5)), np.array([3, 8])
    variants = vary_worst_samples(values, worst, 40, rng)
    changes = (variants[:, None] != values[worst]).sum(axis=2).min(axis=1)
    assert changes.max() == 1 and len(variants) > 30 and np.isin(variants, values).all()


def test_probes_give_the_same_model_on_any_ranks():
    def bounds(comm):
        problem = nlrom.AffineProblem(**parts.package((4, 4, 4), comm))
        model = tuned.reduce(problem, 1e-2, tuned.with_probes(), samples=200)
        assert CHANCE in str(model)
        return model.solve(random_values(model, 20)).error_bound

    np.testing.assert_allclose(bounds(MPI.COMM_WORLD), bounds(MPI.COMM_SELF), rtol=1e-3)
