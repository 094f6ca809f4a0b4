"""A transient model online: signals, batches, long runs, gradients and the state space."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal

import dolfinx_nlrom as nlrom
import transients
from dolfinx_nlrom.models.transient_model import TransientModel, transient_surrogate_of
from dolfinx_nlrom.online.transient.rational_krylov import RationalKrylov
from dolfinx_nlrom.online.transient.tuning import SteppingTuning
from time_loop import TimeLoop

pytestmark = pytest.mark.serial
VALUES = np.array([[0.3, 2], [1.5, 1], [2, 0.5]])
NOISE = np.random.default_rng(0).normal(size=(2, 3, 1500))


def altered(model, **fields):
    """A copy of ``model`` with other ``fields`` in its surrogate."""
    return TransientModel(replace(transient_surrogate_of(model), **fields))


@pytest.fixture(scope="module", params=["implicit_euler", "crank_nicolson"])
def rich(request):
    arguments = transients.rich(scheme=request.param)
    return nlrom.reduce(nlrom.TransientProblem(**arguments), 1e-4), TimeLoop(**arguments)


@pytest.fixture(scope="module")
def block():
    arguments = transients.thermal_block(12, 30)
    return nlrom.reduce(nlrom.TransientProblem(**arguments)), TimeLoop(**arguments)


@given(
    st.tuples(st.floats(0.2, 2), st.floats(0.5, 3)),
    arrays(float, (2, 13), elements=st.floats(-100, 100).map(lambda x: round(x, 3))),
    st.sampled_from([None, RationalKrylov((3.0,), 1), RationalKrylov((1.0, 30.0), 3)]),
)
def test_no_signal_and_no_krylov_subspace_gives_a_false_bound(rich, values, signals, krylov):
    model, loop = rich
    loop.check(altered(model, rational_krylov=krylov), values, dict(zip(model.inputs, signals)))


def test_a_krylov_subspace_keeps_the_tolerance(block, rich):
    model, loop = block
    assert 2 * transient_surrogate_of(model).rational_krylov.depth < model.latent_dim
    for values in ([0.1, 1, 0.1, 1], [0.4] * 4):
        assert loop.check(model, values, {"power": NOISE[0, 0, :31]})[0] <= 1e-4
    # A deep one holds all that drives a problem, or it would not reach the whole space's bound.
    model, signals = rich[0], dict(zip(rich[0].inputs, NOISE[:, 0, :13]))
    deep, none = (
        altered(model, rational_krylov=krylov).solve(VALUES, signals)
        for krylov in (RationalKrylov((9.0,), 13), None)
    )
    assert (deep.error_bound <= 1.5 * none.error_bound + 1e-9).all()


@given(st.integers(-30, 30))
def test_the_units_of_a_signal_do_not_count(block, power):
    one, other = (
        block[0].solve([0.3] * 4, {"power": scale * NOISE[0, 0, :31]}) for scale in (1, 10.0**power)
    )
    assert other.relative_error_bound == pytest.approx(one.relative_error_bound, rel=1e-6)


def test_the_ways_to_write_a_signal(rich):
    model, times = rich[0], rich[0].times

    def outputs(power):
        return model.solve(VALUES[0], {"power": power, "wall": 0}).outputs["misfit"]

    for way in (lambda t: 2 if t > 1.5 else 0, lambda t: 2 * (t > 1.5), list(2 * (times > 1.5))):
        np.testing.assert_array_equal(outputs(way), outputs(2.0 * (times > 1.5)))
    for way in (1, lambda t: 1, times > 0):
        np.testing.assert_array_equal(outputs(way), outputs(np.ones(len(times))))
    assert abs(outputs(1) - outputs(0)).max() > 0.01


def test_signals_from_a_table(rich):
    model, signals = rich[0], dict(zip(rich[0].inputs, NOISE[:, 0, :13]))
    solution = model.solve(VALUES[0], signals)
    dates = pd.date_range("2020-01-01", periods=13, freq="2h")  # The step is 1/12, of a day.
    indexes = None, range(40, 53), model.times.round(4) + 7, dates, dates.tz_localize("UTC")
    tables = [pd.DataFrame(signals, index) for index in indexes]
    for table in [*tables, pd.DataFrame(solution.to_dict()), dict(tables[2].items())]:
        assert model.solve(VALUES[0], table).error_bound == solution.error_bound
    with pytest.raises(ValueError, match=r"values has the inputs \['power'\]"):
        model.solve({"k": 1, "c": 1, "power": 1})


def test_batches_broadcast(rich):
    model, power = rich[0], NOISE[0, :2, None, :13]
    batch = model.solve(VALUES, {"power": power, "wall": NOISE[1, :, :13]})
    alone = model.solve(VALUES[2], {"power": power[1, 0], "wall": NOISE[1, 2, :13]})
    assert batch.outputs["sensors"].shape == (2, 3, 13, 2) and batch.certified.shape == (2, 3)
    for name in ("error_bound", "relative_error_bound", "coefficients"):
        np.testing.assert_allclose(getattr(batch, name)[1, 2], getattr(alone, name), 1e-2, 1e-9)
    for name, gradient in alone.output_gradients.items():
        np.testing.assert_allclose(batch.output_gradients[name][1, 2], gradient, atol=1e-9)
        np.testing.assert_allclose(batch.outputs[name][1, 2], alone.outputs[name], atol=1e-9)
    table = batch.to_dict()
    assert table["sensors[1]"][-1] == batch.outputs["sensors"][1, 2, -1, 1]
    assert (table["k"][-1], table["t"][-1], table["power"][-1]) == (2, 2, power[1, 0, -1])
    assert model.solve(VALUES[:0], {"power": 1, "wall": 1}).outputs["mean"].shape == (0, 13)


def test_a_long_signal_keeps_its_bound_in_bounded_memory(rich, block):
    model, loop = rich
    assert loop.check(model, VALUES[0], dict(zip(model.inputs, NOISE[:, 0, :600])))[0] < 1e-3
    model, query = block[0], ([0.3] * 4, {"power": np.sin})
    model.solve(*query, steps=2000)
    tracemalloc.start()
    solution = model.solve(*query, steps=100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A few copies of the signal, and no states.
    assert peak < 8 * 8 * 100_000 and solution.relative_error_bound <= 1e-4


def test_the_sizes_of_windows_and_chunks_change_only_the_rounding(rich):
    model, signals = rich[0], dict(zip(rich[0].inputs, NOISE[:, :, :13]))
    small = altered(
        model, tuning=SteppingTuning(window_states=5, min_window_steps=2, chunk_queries=2)
    )
    whole, cut = model.solve(VALUES[0], signals), small.solve(VALUES[0], signals)
    np.testing.assert_allclose(cut.error_bound, whole.error_bound, 1e-2, 1e-9)
    np.testing.assert_allclose(cut.coefficients, whole.coefficients, atol=1e-9)
    for name, output in whole.outputs.items():
        np.testing.assert_allclose(cut.outputs[name], output, 1e-9, 1e-9)
        np.testing.assert_allclose(cut.output_bounds[name], whole.output_bounds[name], 1e-2, 1e-9)
        np.testing.assert_allclose(
            cut.output_gradients[name], whole.output_gradients[name], 1e-9, 1e-9
        )
    # Fields can be asked for in any order, across the windows.
    expected, fields = model.reconstruct(whole)[1], small.reconstruct(cut)[1]
    for index in (11, 0, 5, 6, 12, 3):
        np.testing.assert_allclose(fields[index].x.array, expected[index].x.array, atol=1e-9)


def test_gradients_against_differences_of_the_time_loop(rich):
    model, loop = rich
    signals, row = dict(zip(model.inputs, NOISE[:, 0, :13])), VALUES[1]
    gradients = model.solve(row, signals).output_gradients
    for j, step in enumerate(1e-5 * np.eye(2)):
        ends = [(end, loop.trajectory(end, signals)) for end in (row + step, row - step)]
        for name in loop.outputs:
            slope = np.subtract(*(loop.output(name, *end) for end in ends)) / 2e-5
            assert abs(gradients[name][:, j] - slope).max() <= 1e-3 * abs(slope).max()
    signals = dict(zip(model.inputs, NOISE[:, 0]))
    ends = (model.solve(row + [h, 0], signals).outputs["sensors"] for h in (1e-5, -1e-5))
    gradients = model.solve(row, signals).output_gradients["sensors"][..., 0]
    np.testing.assert_allclose(
        gradients, np.subtract(*ends) / 2e-5, atol=1e-4 * abs(gradients).max()
    )


def test_the_state_space_has_the_response_of_the_time_loop(rich):
    model, loop = rich
    plant = model.state_space(VALUES[0], ["mean", "sensors"])
    assert isinstance(plant, signal.StateSpace) and plant.dt is None and plant.D.shape == (3, 2)
    inputs = np.vstack([[0, 0], NOISE[:, 0, :12].T])
    steps = signal.cont2discrete((plant.A, plant.B, plant.C, plant.D), loop.dt, "gbt", loop.weight)
    driven, held = (
        loop.trajectory(VALUES[0], dict(zip(model.inputs, 300 + s * inputs.T))) for s in (1, 0)
    )
    exact = loop.output("mean", VALUES[0], driven - held)
    assert abs(signal.dlsim(steps, inputs)[1][:, 0] - exact).max() <= 1e-4 * abs(exact).max()
    with pytest.raises(ValueError, match=r"quadratic.*outputs=\['mean', 'sensors'\]"):
        model.state_space(VALUES[0])


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"power": np.ones(12), "wall": 0}, "'power'.*length 12, and needs 13"),
        ({"power": np.ones(20), "wall": np.ones(13)}, "'wall'.*length 13, and needs 20"),
        ({"power": np.ones((13, 2)), "wall": 0}, "'power'.*last axis"),
        ({"power": np.ones((13, 1)), "wall": 0}, "'power'.*last axis"),
        ({"power": np.ones((13, 30)), "wall": 0}, "'power'.*transpose"),
        ({"power": [], "wall": 0}, "'power'.*length 0"),
        ({"power": 1, "wall": [0] * 5 + [np.nan] * 8}, "'wall'.*nan at the index 5"),
        ({"power": lambda t: np.inf, "wall": 0}, "'power'.*finite"),
        ({"power": 1j, "wall": 0}, "'power'"),
        ({"power": "on", "wall": 0}, "'power'"),
        ({"power": pd.Series(1.0, np.linspace(1, 2, 25)), "wall": 0}, "index.*'power'.*np.interp"),
        ({"power": pd.Series(1.0, range(0, 26, 2)), "wall": 0}, "index.*'power'"),
        ({"power": pd.Series(1.0, pd.to_timedelta(np.arange(13) ** 2)), "wall": 0}, "even steps"),
        (pd.DataFrame({"t": np.arange(13), "power": 1, "wall": 0}), "column 't'"),
        ({"power": (np.arange(13), np.ones(13)), "wall": 0}, "'power'.*times and values"),
        ({"powr": 1, "wall": 0}, r"Unknown: \['powr'\]. Missing: \['power'\]"),
        (None, r"Missing: \['power', 'wall'\]"),
        ([1, 0], "inputs must be a dict"),
        ({"power": np.ones((2, 13)), "wall": 0}, "broadcast"),
    ],
)
def test_bad_signals_are_named(rich, inputs, words):
    with pytest.raises((ValueError, TypeError), match=words):
        rich[0].solve(VALUES, inputs)


def test_outside_the_box_and_in_another_process(rich):
    model, loop = rich
    signals = dict(zip(model.inputs, NOISE[:, 0, :13]))
    with pytest.warns(UserWarning, match="outside"):
        loop.check(model, [4, 5], signals)
        # With this mass the steps are not stable.
        assert not model.solve([1, -3], signals).certified
    copy = pickle.loads(pickle.dumps(model))
    assert copy.solve([1, 1], signals).error_bound == model.solve([1, 1], signals).error_bound
