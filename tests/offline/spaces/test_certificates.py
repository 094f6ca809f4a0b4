"""Which certificate `reduce` gives a space, and what the models of random probes promise."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
import parts
import tuned
from common import random_values
from demo_scripts import definition
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.spaces.certificates import PROBE_RISK, ProbeSupply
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


def test_probes_give_the_same_model_on_any_ranks():
    def bounds(comm):
        problem = nlrom.AffineProblem(**parts.package((4, 4, 4), comm))
        model = tuned.reduce(problem, 1e-2, tuned.with_probes(), samples=200)
        assert CHANCE in str(model)
        return model.solve(random_values(model, 20)).error_bound

    np.testing.assert_allclose(bounds(MPI.COMM_WORLD), bounds(MPI.COMM_SELF), rtol=1e-3)
