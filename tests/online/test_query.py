"""The compiled query against its definition in NumPy, on models of every kind.

tests/kernels/test_other_width.py runs this file again at the other width of the SIMD packs.
"""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import dolfinx_nlrom as nlrom
import indefinite
import problems
import tuned
from dolfinx_nlrom.kernels.layout import GROUP_SIZE
from dolfinx_nlrom.kernels.residuals import LOAD_ERROR
from dolfinx_nlrom.kernels.simd import LANES
from dolfinx_nlrom.online import query
from dolfinx_nlrom.online.evaluator import Evaluator
from dolfinx_nlrom.online.query import PlainEvaluator
from dolfinx_nlrom.online.reduced_problem import extension_thetas
from dolfinx_nlrom.online.reduced_system import FieldBounds
from dolfinx_nlrom.online.tuning import OnlineTuning
from dolfinx_nlrom.parameters.expressions import ZERO, Program
from processes import ROOT
from random_models import LOAD_THETAS, OPERATOR_THETAS, RandomModel, as_arguments, times

pytestmark = pytest.mark.serial

FIXTURES = ROOT / "tests" / "fixtures"
# No query, one, a ragged pack, a whole one, and ragged ends after a pack and after groups.
BATCH_SIZES = [0, 1, 3, LANES, LANES + 1, 2 * GROUP_SIZE + 5]
# This is below the inflation of the norms by 1e-10, so it sees even that.
TIGHT = 2e-12


def draw_values(box, count, reach=0.0, seed=0):
    """Uniform values in ``box``, which is widened on each side by ``reach`` times its lengths."""
    margin = reach * (box.upper - box.lower)
    shape = (count, len(box.names))
    return np.random.default_rng(seed).uniform(box.lower - margin, box.upper + margin, shape)


def assert_same_answers(compiled, plain, values, coordinates=None, rtol=TIGHT, noise=0.0):
    """Compare all that two evaluators return, and return the answers of the compiled one.

    Each bound agrees to ``rtol``, or to within ``noise`` where a residual is mostly rounding.
    Coordinates and outputs are sums that can cancel, so they are held against their largest entry.
    """

    def assert_close_values(actual, desired):
        atol = rtol * abs(desired).max(initial=0)
        np.testing.assert_allclose(actual, desired, rtol=0, atol=atol, equal_nan=False)

    def assert_close_bounds(actual, desired):
        np.testing.assert_allclose(actual, desired, rtol=rtol, atol=noise, equal_nan=False)

    actual, desired = compiled(values, coordinates), plain(values, coordinates)
    assert actual.first_outside == desired.first_outside
    np.testing.assert_array_equal(actual.charts, desired.charts, strict=True)
    np.testing.assert_array_equal(actual.converged, desired.converged, strict=True)
    assert_close_values(actual.coordinates, desired.coordinates)
    assert_close_bounds(actual.error_bounds, desired.error_bounds)
    # The lower bound of the norm is a difference, so compare that, and not its reciprocal.
    with np.errstate(all="ignore"):
        norms = [np.nan_to_num(a.error_bounds / a.relative_error_bounds) for a in (actual, desired)]
    assert_close_values(*norms)
    np.testing.assert_array_equal(*(a.relative_error_bounds == 0 for a in (actual, desired)))
    assert_close_bounds(actual.output_bounds, desired.output_bounds)
    for actual_output, desired_output in zip(actual.outputs, desired.outputs, strict=True):
        assert_close_values(actual_output, desired_output)

    readings, desired_readings = compiled.readings(values, actual), plain.readings(values, desired)
    assert readings.keys() == desired_readings.keys()
    for name, (measured, bounds) in readings.items():
        assert_close_values(measured, desired_readings[name][0])
        assert_close_bounds(bounds, desired_readings[name][1])
    return actual


def evaluators(common, atlas):
    return Evaluator(common, atlas), PlainEvaluator(common, atlas)


RANDOM_MODELS = {
    "charts": RandomModel(),
    "one space": RandomModel(sizes=(7,)),
    "symmetric": RandomModel(solve="symmetric"),
    # A single query of these sizes is solved with packs along its rows.
    "large": RandomModel(sizes=(11, 24, 25, 37)),
    "large symmetric": RandomModel(sizes=(11, 24, 25, 37), solve="symmetric"),
    "least squares": RandomModel(sizes=(4, 13, 27, 1), solve="least squares"),
    "no Dirichlet data": RandomModel(signs=()),
    "inflow": RandomModel(signs=(1, -1, 1)),
    "dominant inflow": RandomModel(signs=(-1, -1), outer_scale=10),
    "simplex": RandomModel(stability="simplex"),
    "stated": RandomModel(stability="stated"),
    "pointwise": RandomModel(stability="pointwise"),
}


@pytest.mark.parametrize("name", RANDOM_MODELS)
def test_random_models_in_and_outside_the_box(name):
    common, atlas = RANDOM_MODELS[name].build()
    compiled, plain = evaluators(common, atlas)
    for count in BATCH_SIZES:
        assert_same_answers(compiled, plain, draw_values(common.box, count, seed=count))
    values = draw_values(common.box, 40, reach=0.7)
    answers = assert_same_answers(compiled, plain, values)
    assert answers.first_outside is not None and np.isfinite(answers.relative_error_bounds).any()
    for row in values[:16]:
        assert_same_answers(compiled, plain, row[None])


@pytest.mark.parametrize("name", ["charts", "one space", "large", "inflow"])
@pytest.mark.parametrize("count", [1, 3, GROUP_SIZE + 3])
def test_given_coordinates_are_bounded_and_left_alone(name, count):
    common, atlas = RANDOM_MODELS[name].build()
    compiled, plain = evaluators(common, atlas)
    values = draw_values(common.box, count)
    solved = compiled(values)
    answers = assert_same_answers(compiled, plain, values, 1.01 * solved.coordinates)
    np.testing.assert_array_equal(answers.coordinates, 1.01 * solved.coordinates)
    assert (answers.error_bounds != solved.error_bounds).all()


def test_dirichlet_extensions_that_cancel_the_free_part():
    """The outputs' bounds then take the norm of the free part, which is the larger one."""
    common, _ = RandomModel(sizes=(9,), outer_scale=0.01).build()
    values = draw_values(common.box, 3)
    thetas = extension_thetas(common, common.thetas(values))
    coordinates = -thetas @ common.extension_norms.coordinates[:, :9]
    assert_same_answers(*evaluators(common, None), values, coordinates)


@pytest.mark.parametrize("name", ["charts", "large symmetric", "least squares", "pointwise"])
def test_cuts_ends_singular_matrices_and_lost_stability(name):
    compiled, plain = evaluators(*RANDOM_MODELS[name].build())
    on_cuts = [[1.25, 1.5], [np.nextafter(1.25, 0), 1.5], [1.75, np.nextafter(1.5, 0)], [1.75, 1.5]]
    on_ends = [[1, 1], [np.nextafter(2, 3), 1]]
    beyond_constraint, singular, unstable = [2, 2], [0, 0], [1.5, -1]
    values = np.array([*on_cuts, *on_ends, beyond_constraint, singular, unstable])
    answers = assert_same_answers(compiled, plain, values)
    assert answers.charts[:4].tolist() == [2, 0, 1, 3] and answers.first_outside == 6
    assert np.flatnonzero(~answers.converged).tolist() == [7] and not answers.coordinates[7].any()
    assert np.isinf(answers.error_bounds[7:]).all() and np.isinf(answers.output_bounds[:, 7:]).all()
    for row in values:
        assert_same_answers(compiled, plain, row[None])


@pytest.mark.parametrize(("scale", "is_zero"), [(0.0, True), (1e-200, False)])
def test_a_load_that_vanishes_or_whose_square_underflows(scale, is_zero):
    common, _ = RandomModel(sizes=(4,), signs=()).build()
    loads = [times(scale, theta) for theta in LOAD_THETAS]
    common = replace(common, thetas=Program.of([*OPERATOR_THETAS, *loads, ZERO, ZERO]))
    answers = assert_same_answers(*evaluators(common, None), draw_values(common.box, 3))
    assert (answers.error_bounds == 0).all() if is_zero else (answers.error_bounds > 1e-151).all()


@pytest.mark.parametrize("count", [3, 50])
def test_both_name_the_first_query_with_an_undefined_theta(count):
    common, atlas = RandomModel().build()
    values = draw_values(common.box, count)
    values[[1, -1], 0] = -2, -3
    for evaluator in evaluators(common, atlas):
        with pytest.raises(ValueError, match="not finite at {'a': -2.0"):
            evaluator(values)


@pytest.mark.parametrize("threads", [1, 3])
def test_pieces_and_threads_change_nothing(threads):
    common, atlas = RandomModel().build()
    tuning = OnlineTuning(piece_size=13, packs_per_chart=0, threaded_nanoseconds=0, threads=threads)
    compiled, plain = Evaluator(common, atlas, tuning), PlainEvaluator(common, atlas)
    values = 0.8 * draw_values(common.box, 100) + 0.2
    values[[57, 90], 0] = 2.5
    assert assert_same_answers(compiled, plain, values).first_outside == 57
    values[[70, 95], 0] = -2, -3
    with pytest.raises(ValueError, match="not finite at {'a': -2.0"):
        compiled(values)


def plain_field_bounds(problem, thetas, z, stability):
    """The entries of `FieldBounds` for one query, from the steps of the definition."""
    norm, parts = query.solution_norm(problem.extension_norms, extension_thetas(problem, thetas), z)
    residual = query.measure_residual(problem.system, thetas, z, norm)
    error = query.error_bound(residual.norm, residual.slack, stability)
    return FieldBounds(
        error=error,
        relative=query.relative_bound(error, parts),
        norm=norm,
        least_norm=query.least_norm(0.0, parts),
        slack=residual.slack,
    )


@pytest.mark.parametrize("name", ["charts", "no Dirichlet data", "inflow", "dominant inflow"])
@pytest.mark.parametrize("phase", [1.0, np.exp(0.7j)], ids=["real", "complex"])
def test_the_bounds_that_steer_growth_and_training(name, phase):
    """A common phase of the loads, the Dirichlet data and the solution changes no bound."""
    problem, _ = RANDOM_MODELS[name].build()
    system = problem.system
    thetas = problem.thetas(draw_values(problem.box, 20))
    coordinates, _ = system.solve(thetas)
    stability = np.linspace(-0.2, 2, len(thetas))
    desired = [plain_field_bounds(problem, *row) for row in zip(thetas, coordinates, stability)]

    phases = np.ones(thetas.shape[1], dtype=type(phase))
    phases[system.term_count : LOAD_ERROR] = phase
    actual = system.bounds(phases * thetas, phase * coordinates, stability, problem.extension_norms)
    assert np.isinf(actual.error[0]) and np.isfinite(actual.relative).any()
    np.testing.assert_allclose(np.transpose(actual), desired, rtol=TIGHT, equal_nan=False)


def without(record, path):
    """A copy of nested records, with zeros for the field or the expression at a dotted path."""
    name, _, rest = path.partition(".")
    if isinstance(record, Program):
        padded = Program.joined([record, Program.of([ZERO])])
        results = padded.results[:-1].copy()
        results[int(name)] = padded.results[-1]
        return replace(padded, results=results)
    if isinstance(record, dict):
        return record | {name: without(record[name], rest)}
    field = getattr(record, name)
    changes = {name: without(field, rest) if rest else 0 * field}
    return record._replace(**changes) if isinstance(record, tuple) else replace(record, **changes)


@pytest.mark.parametrize(
    "term",
    [
        "drift",
        "blocks.system.defects",
        "blocks.thetas.-1",
        "blocks.thetas.-2",
        "blocks.extension_norms.distortion",
        "blocks.extension_norms.inner_defects",
        "blocks.extension_norms.outer_defects",
        "blocks.stability.pointwise.entries.-1",
        "blocks.outputs.first.dual.defects",
        "blocks.outputs.first.thetas.-1",
        "blocks.outputs.second.thetas.-2",
        "blocks.outputs.second.offset_defect.0",
        "blocks.outputs.square.derivative.defects",
        "blocks.outputs.square.thetas.-1",
        "blocks.outputs.square.margins.0",
        "blocks.outputs.square.margins.1",
        "blocks.outputs.few.gains",
    ],
)
def test_the_comparison_fails_if_the_kernel_loses_a_term_of_a_bound(term):
    charts = RANDOM_MODELS["pointwise"].charts()
    spoilt = Evaluator(*as_arguments([without(chart, term) for chart in charts]))
    plain = PlainEvaluator(*as_arguments(charts))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_same_answers(spoilt, plain, draw_values(charts[0].blocks.box, 5))


def chart_problems(surrogate):
    """The problem of each chart of a model. One without charts has a single problem."""
    common, atlas = surrogate.blocks, getattr(surrogate, "atlas", None)
    if atlas is None:
        return [common]
    starts = atlas.system_starts(common)
    return [atlas.chart(index, common, starts).blocks for index in range(len(atlas))]


def has_false_symmetry(surrogate):
    """Whether the kernel takes a system for symmetric that is not so on some chart."""
    return any(
        assumed.is_symmetric and not actual.is_symmetric
        for chart in chart_problems(surrogate)
        for assumed, actual in zip(surrogate.blocks.systems, chart.systems, strict=True)
    )


def least_symmetric_chart(surrogate):
    """The problem of a chart from which the kernel takes no symmetry that other charts lack."""
    charts = chart_problems(surrogate)
    return min(charts, key=lambda chart: sum(system.is_symmetric for system in chart.systems))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The kernel takes the symmetry of a system on all charts from the largest chart.",
)
def test_a_dual_system_that_is_symmetric_only_where_it_has_one_unknown():
    surrogate = nlrom.load(FIXTURES / "version2-outputs.nlrom")._surrogate
    compiled, plain = surrogate.evaluator, PlainEvaluator(surrogate.blocks, surrogate.atlas)
    values = draw_values(surrogate.blocks.box, 20)
    assert_same_answers(compiled, plain, values, rtol=1e-7, noise=1e-13)


def assert_same_on_a_model(model):
    """Compare on a real model, whose small residuals lose digits to cancellation.

    The compiled evaluator is the one that users get, unless the fault above touches the model.
    """
    surrogate = model._surrogate
    box, manifold = surrogate.blocks.box, getattr(surrogate, "manifold", None)
    common, atlas = surrogate.blocks, getattr(surrogate, "atlas", None)
    compiled, plain = surrogate.evaluator, PlainEvaluator(common, atlas)
    if has_false_symmetry(surrogate):
        compiled = Evaluator(least_symmetric_chart(surrogate), atlas)
    batches = [draw_values(box, count, seed=count) for count in BATCH_SIZES]
    for values in [*batches, draw_values(box, 20, reach=0.01), 1.05 * box.upper[None]]:
        coordinates = None
        if manifold and not manifold.is_linear:
            coordinates = surrogate.answer(values).coordinates
        assert_same_answers(compiled, plain, values, coordinates, rtol=1e-7, noise=1e-13)


@pytest.mark.parametrize(
    "name",
    [
        "version1",
        "version1-galerkin",
        "version2-charts",
        "version2-manifold",
        "version2-mapped",
        "version2-outputs",
        "version2-waves",
    ],
)
def test_saved_models(name):
    model = nlrom.load(FIXTURES / f"{name}.nlrom")
    assert has_false_symmetry(model._surrogate) == (name == "version2-outputs")
    assert_same_on_a_model(model)


def test_a_model_with_a_stated_coercivity():
    arguments = problems.reaction()
    problem = nlrom.AffineProblem(**arguments, coercivity=arguments["parameters"][0])
    model = nlrom.reduce(problem, 1e-3)
    assert len(model._surrogate.blocks.stability.stated)
    assert_same_on_a_model(model)


def test_a_model_of_least_squares():
    model = nlrom.reduce(nlrom.AffineProblem(**indefinite.membrane()), 1e-3)
    assert model._surrogate.blocks.system.least_squares
    assert_same_on_a_model(model)


def test_a_model_of_patches_with_drift_and_each_kind_of_output():
    arguments = problems.rich()
    v, u = arguments["a"][0][1].arguments()
    arguments["outputs"] |= {
        "square": [u * v * ufl.dx, v * ufl.dx],
        "sensors": nlrom.point_value(v, [(0.3, 0.4), (0.5, 0.5)]),
    }
    model = tuned.reduce(nlrom.AffineProblem(**arguments), 1e-6, tuned.SMALL_PATCHES)
    atlas, common = model._surrogate.atlas, model._surrogate.blocks
    assert atlas.patches[:, 0].any()
    assert atlas.chart(0, common, atlas.system_starts(common)).drift.any()
    assert_same_on_a_model(model)
