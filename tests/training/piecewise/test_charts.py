"""Piecewise linear models: charts in one space, and patches."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import threadpoolctl
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
import problems
import tuned
from common import random_values
from demo_scripts import definition
from dolfinx_nlrom.offline.spaces.tuning import BasisTuning, PatchTuning
from dolfinx_nlrom.offline.stages.request import ReductionRequest
from dolfinx_nlrom.online.tuning import OnlineTuning
from dolfinx_nlrom.reduction import run_stages
from dolfinx_nlrom.training.representation import ModelRequest
from dolfinx_nlrom.training.tuning import ChartTuning, SearchTuning, TrainingTuning
from reference import Reference


@pytest.fixture(scope="module")
def charted(rich):
    blocks = nlrom.project(rich[1], nlrom.residual_basis(rich[1], 1e-7))
    return blocks, nlrom.train(blocks, 6, chart_rtol=1e-4)


def wind(cells=12):
    """The turning wind with an output and Dirichlet data, in an own norm."""
    arguments = definition("turning_wind", cells=cells)
    v, u = arguments["a"].arguments()
    V, (_, d) = v.ufl_function_space(), arguments["parameters"]
    d.lower = 0.02
    arguments["bcs"].append((d, problems.condition(V, 0.1, problems.left)))
    outputs = {"moment": ufl.SpatialCoordinate(V.mesh)[0] * v * ufl.dx}
    return arguments | dict(
        outputs=outputs, inner_product=ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    )


@pytest.fixture(scope="module", params=[None, {"pc_type": "lu"}], ids=["apart", "together"])
def patched(request):
    arguments = wind()
    problem = nlrom.AffineProblem(**arguments, petsc_options=request.param)
    tuning = BasisTuning(patches=PatchTuning(max_whole_size=50, max_patch_size=50))
    return arguments, problem, tuned.reduce(problem, 1e-3, tuning)


def with_threads(model, count):
    """A copy of ``model`` that shares a large batch among ``count`` threads."""
    return nlrom.Model(replace(model._surrogate, tuning=OnlineTuning(threads=count)))


def on_faces(model):
    """For each cut, a query on it and one just below."""
    tree, values = model._surrogate.atlas.tree, random_values(model, model.charts - 1)
    above, below = values.copy(), values.copy()
    above[np.arange(len(values)), tree.axes] = tree.levels
    below[np.arange(len(values)), tree.axes] = np.nextafter(tree.levels, -np.inf)
    return above, below


def test_charts_meet_their_tolerance_and_bound_their_errors(rich, charted):
    model, reference = charted[1], Reference(**rich[0])
    assert model.charts > 2 and model.latent_dim <= 6 and "Piecewise" in str(model)
    assert np.mean(model.solve(random_values(model, 20_000)).relative_error_bound > 1e-4) <= 1e-3
    assert reference.check(model, np.vstack(on_faces(model))[::2])[0].max() < 1e-4
    with pytest.warns(UserWarning, match="outside the range"):
        reference.check(model, [[0.05, 3], [9, -4]])


def test_the_latent_coordinates_are_continuous_within_the_bound(charted, patched):
    for model in (charted[1], patched[2]):
        above, below = (model.solve(values) for values in on_faces(model))
        jumps = np.linalg.norm(above.coefficients - below.coefficients, axis=1)
        assert 0 < jumps.max() and (jumps <= above.error_bound + below.error_bound).all()
        np.testing.assert_allclose(
            above.latent, above.coefficients[:, : model.latent_dim], 0, 1e-14
        )


def test_gradients_on_charts(rich, charted, patched):
    for arguments, model in ((rich[0], charted[1]), (patched[0], patched[2])):
        reference, values = Reference(**arguments), random_values(model, 3)
        steps = 1e-5 * np.diag([b - a for a, b in model.parameters.values()])
        for row, found in zip(values, model.solve(values).output_gradients["moment"]):
            ahead, behind = (
                [
                    reference.output("moment", row + s * h, reference.solve(row + s * h))
                    for h in steps
                ]
                for s in (1, -1)
            )
            expected = np.subtract(ahead, behind) / 2
            np.testing.assert_allclose(found @ steps, expected, 0, 1e-3 * abs(expected).max())


def test_patches_merge_into_one_orthonormal_basis(patched, folder):
    arguments, problem, model = patched
    reference, values = Reference(**arguments), random_values(model, 5000)
    assert "patches" in str(model) and model.factorizations > 8
    solution = model.solve(values)
    assert solution.certified.all() and np.mean(solution.relative_error_bound > 1e-3) <= 1e-3
    assert reference.check(model, [*values[:8], *on_faces(model)[0][:8]])[0].max() < 1e-3
    first, second = model.reconstruct(model.solve([[1, 0.05], [4, 0.05]]))
    difference = np.diff(model.solve([[1, 0.05], [4, 0.05]]).coefficients, axis=0)
    assert reference.norm(first.x.array - second.x.array) == pytest.approx(
        np.linalg.norm(difference)
    )
    importance = np.mean(solution.coefficients**2, axis=0)
    assert importance[:8].min() > 1e3 * importance[-8:].max()
    model.save(folder / "patches.nlrom")
    loaded = nlrom.load(folder / "patches.nlrom", problem.V)
    assert str(loaded) == str(model)
    np.testing.assert_array_equal(loaded.solve(values).coefficients, solution.coefficients)
    assert nlrom.validate(problem, loaded, values[:2]).effectivity.min() >= 1


def test_what_merging_cuts_off_is_in_the_bound():
    patches = PatchTuning(max_whole_size=50, max_patch_size=50, merge_share=300)
    arguments = wind()
    with pytest.warns(UserWarning, match="reached a relative bound"):
        model = tuned.reduce(nlrom.AffineProblem(**arguments), 1e-3, BasisTuning(patches=patches))
    assert Reference(**arguments).check(model, random_values(model, 10))[0].max() > 3e-3


@given(st.integers(0, 10**6), st.integers(1, 40))
@settings(max_examples=10)
def test_a_query_does_not_depend_on_its_batch(charted, seed, count):
    model = charted[1]
    values = random_values(model, count, seed)
    batch = model.solve(values)
    for k in range(0, count, 7):
        alone = model.solve(dict(zip(model.parameters, values[k].tolist())))
        np.testing.assert_allclose(alone.coefficients, batch.coefficients[k], 0, 1e-13)
        assert alone.error_bound == pytest.approx(batch.error_bound[k], 1e-6)
        assert alone.outputs["mean"] == pytest.approx(batch.outputs["mean"][k], 1e-12)


def test_the_default_is_charts_where_they_pay_and_else_one_space(vortices):
    model = nlrom.reduce(vortices[1], 1e-6)
    assert (
        model.charts > 1 and model.latent_dim < model.lifting_dim / 2 and model.factorizations == 1
    )
    assert nlrom.reduce(vortices[1], 1e-6, linear=True).charts == 1
    blocks = nlrom.reduce(
        nlrom.AffineProblem(**definition("thermal_block", cells=9, blocks=3)), 1e-2
    )
    assert blocks.charts == 1 and "Linear" in str(blocks)


def test_a_load_factor_is_never_cut():
    model = nlrom.reduce(nlrom.AffineProblem(**problems.vortices(12, load_factor=True)), 1e-6)
    assert model.charts > 1 and not model._surrogate.atlas.tree.axes.any()


def test_charts_that_cannot_be_had(charted):
    with pytest.warns(UserWarning, match="reached a relative bound.*Raise latent_dim"):
        nlrom.train(charted[0], 3, lifting_dim=3, chart_rtol=1e-6)
    with pytest.raises(ValueError, match="leave out features"):
        nlrom.train(charted[0], 3, chart_rtol=1e-3, equation="least_residual")


@pytest.mark.serial
def test_threads_change_nothing(charted):
    values = random_values(charted[1], 50_001)
    expected, threaded = with_threads(charted[1], 1).solve(values), with_threads(charted[1], 3)
    np.testing.assert_allclose(threaded.solve(values).error_bound, expected.error_bound, 1e-6)
    with threadpoolctl.threadpool_limits(3):  # By default the machine's limits decide.
        np.testing.assert_allclose(charted[1].solve(values).error_bound, expected.error_bound, 1e-6)
    values[[40_000, 45_000], 0] = 7, 8
    with pytest.warns(UserWarning, match="k = 7"):
        threaded.solve(values)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_pool_works_after_a_threaded_batch(charted):
    model, values = with_threads(charted[1], 2), random_values(charted[1], 20_000)
    expected = model.solve(values).error_bound
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        np.testing.assert_array_equal(
            pool.submit(model.solve, values).result(60).error_bound, expected
        )


def test_all_ranks_hold_the_same_charts(patched):
    bounds = patched[2].solve(random_values(patched[2], 50)).error_bound
    assert all((other == bounds).all() for other in MPI.COMM_WORLD.allgather(bounds))


def test_charts_that_fail_at_fresh_values_are_trained_again_and_kept():
    """With so few samples in a cell, the first charts miss the tolerance."""
    arguments = definition("graetz_channel", cells=20) | {"outputs": None}
    problem = nlrom.AffineProblem(**arguments)
    sparse = ChartTuning(
        samples_per_parameter=4, samples_per_vector=1, check_factors=(1,), trained_share=0.7
    )

    def reduce(retrainings):
        tuning = TrainingTuning(charts=sparse, search=SearchTuning(retrainings=retrainings))
        request = ReductionRequest(1e-2, ModelRequest(), samples=64, training_tuning=tuning)
        return run_stages(problem, request)

    assert reduce(retrainings=0).charts == 1
    model = reduce(retrainings=4)
    assert model.charts > 1
    assert np.mean(model.solve(random_values(model, 4000)).relative_error_bound > 1e-2) <= 1e-3
    Reference(**arguments).check(model, random_values(model, 3))
