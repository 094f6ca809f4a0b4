"""Logged signals: their time stamps are held against the step, and each printed cure works."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

import dolfinx_nlrom as nlrom
import transients
from dolfinx_nlrom.online.transient import signals
from dolfinx_nlrom.online.transient.clock import Clock
from dolfinx_nlrom.parameters.box import Box

pytestmark = pytest.mark.serial
EVEN = 60 * np.arange(7)
UNEVEN = np.array([0, 60, 90, 210, 240, 330, 360])
POWER = np.array([0, 40, 3.5, -4, 25, 2, 1])
# The logs pass midnight, and their day could be a month.
START = pd.Timestamp("2024-03-01 23:57")


def dates(seconds):
    return START + pd.to_timedelta(seconds, unit="s")


def as_text(layout):
    return lambda seconds: dates(seconds).strftime(layout)


# The label and the cells of a column, from the seconds since the start.
COLUMNS = {
    **{label: (label, np.array) for label in ("t", "time", "Time", " time", "TIME", "# t")},
    **{label: (label, np.array) for label in ("Time [s]", "T (s)", "time_s", "ElapsedTime")},
    "minutes": ("Time [min]", lambda s: s / 60),
    "milliseconds": ("t_ms", lambda s: s * 1000),
    "epoch": ("timestamp", lambda s: s + 1_709_337_420),
    "epoch in ms": ("timestamp", lambda s: 1000 * (s + 1_709_337_420)),
    "spreadsheet days": ("Date", lambda s: 45352.5 + s / 86400),
    "digits": ("date", lambda s: as_text("%Y%m%d%H%M%S")(s).astype(int)),
    "decimal commas": ("time", lambda s: [f"{x + 1000.5}".replace(".", ",") for x in s]),
    "dates": ("date", dates),
    "dates by any name": ("logged", dates),
    "zone": ("time", lambda s: dates(s).tz_localize("Europe/Berlin")),
    "objects": ("time", lambda s: pd.Index(dates(s).to_pydatetime(), dtype=object)),
    "periods": ("time", lambda s: dates(s).to_period("s")),
    "timedeltas": ("time", lambda s: pd.to_timedelta(s, unit="s")),
    "timedeltas as text": ("time", lambda s: pd.to_timedelta(s, unit="s").astype(str)),
    "with a unit": ("time", lambda s: [f"{x} s" for x in s]),
    "times of day": ("time", lambda s: dates(s).time),
    "minutes and seconds": ("time", lambda s: [f"{x // 60}:{x % 60:02}.0" for x in s]),
    "summer time begins": (
        "Date/Time",
        lambda s: (
            (pd.Timestamp("2024-03-31 00:57Z") + pd.to_timedelta(s, unit="s"))
            .tz_convert("Europe/Berlin")
            .astype(str)
        ),
    ),
    **{
        layout: ("timestamp", as_text(layout))
        for layout in (
            *("%Y-%m-%d %H:%M:%S", " %Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S UTC"),
            *("%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p"),
            *("%Y/%m/%d %H:%M:%S,%f", "%d-%b-%Y %H:%M:%S", "%a, %d %B %Y %H:%M:%S +0100"),
            *("%Y%m%d_%H%M%S", "%Y-%m-%d_%H-%M-%S", "%H:%M:%S", "%I:%M:%S %p"),
        )
    },
}


def logs(kind, seconds, power=POWER):
    """The log as a table with a column of stamps, as one with an index, and as a Series."""
    label, cells = COLUMNS[kind]
    table = pd.DataFrame({label: cells(seconds), "power": power})
    return table, table.set_index(label), {"power": table.set_index(label)["power"]}


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def parsed(inputs, dt=60.0, start=0.0, steps=None, names=("power",)):
    """The signals that a model with six steps of ``dt`` would get."""
    box, clock = Box((), np.empty(0), np.empty(0)), Clock(start, dt, 6, "implicit_euler")
    return np.squeeze(signals.parse(box, names, clock, {}, inputs, steps).signals)


def refusal(inputs, **problem):
    with pytest.raises(ValueError) as error:
        parsed(inputs, **problem)
    return str(error.value)


def warning(inputs, **problem):
    """The one warning for ``inputs``, whose rows are taken as steps all the same."""
    with pytest.warns(UserWarning) as warned:
        np.testing.assert_array_equal(parsed(inputs, **problem), POWER)
    assert len(warned) == 1 and warned[0].filename == __file__
    return str(warned[0].message)


def cured(message, inputs, reading=0):
    """``inputs`` after the lines in ``message``, with the first line of this ``reading``."""
    lines = [line.strip() for line in message.splitlines() if line.startswith("    ")]
    first = [lines[0], *lines[3:]][reading]
    scope = {"np": np, "pd": pd, "inputs": inputs.copy()}
    exec("\n".join([first, *lines[1:3]]), scope)
    return scope["inputs"]


def resampled(seconds, power=POWER, at=EVEN):
    return make_interp_spline(seconds, power, k=1)(at)


@pytest.mark.parametrize("kind", COLUMNS)
def test_stamps_in_the_step_are_taken(kind):
    for inputs in logs(kind, EVEN):
        np.testing.assert_array_equal(parsed(inputs), POWER)
    saved = logs(kind, EVEN)[0].to_csv(index=False)
    np.testing.assert_array_equal(parsed(read(saved)), POWER)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize(
    ("seconds", "order", "words"),
    [
        (UNEVEN, slice(None), r"not in even steps of 60.* in row 3"),
        (EVEN, slice(None, None, -1), "runs backwards"),
        (UNEVEN, [1, 0, 2, 3, 4, 5, 6], "goes backwards in row 1"),
    ],
)
def test_other_stamps_are_refused_with_a_cure_that_works(kind, seconds, order, words):
    for inputs in logs(kind, seconds[order], POWER[order]):
        message = refusal(inputs)
        assert re.search(words, message) and len(message) < 1000
        np.testing.assert_allclose(parsed(cured(message, inputs)), resampled(seconds), atol=1e-5)


@given(
    st.lists(st.integers(1, 200), min_size=6, max_size=20),
    st.sampled_from(list(COLUMNS)),
    st.sampled_from([0.0, -7.5, 1e4]),
)
def test_any_uneven_log_is_resampled_over_the_steps_that_are_printed(gaps, kind, start):
    seconds = np.cumsum([0, 45, 100, *gaps])
    power = np.sin(seconds)
    inputs = logs(kind, seconds, power)[0]
    message = refusal(inputs, start=start)
    steps = seconds[-1] // 60
    assert f"steps={steps}." in message or steps == 6 or "That assumes" in message
    signal = parsed(cured(message, inputs), start=start, steps=steps)
    np.testing.assert_allclose(
        signal, resampled(seconds, power, 60 * np.arange(steps + 1)), 0, 1e-5
    )


def test_numbers_that_span_the_start_are_on_the_problem_s_axis():
    inputs = logs("time", 2 * UNEVEN)[0]
    signal = parsed(cured(refusal(inputs, start=100.0), inputs), start=100.0)
    np.testing.assert_allclose(signal, resampled(2 * UNEVEN, at=100 + EVEN))


def test_other_ways_to_hold_a_log():
    table = pd.DataFrame({"Time": UNEVEN, "power": POWER})
    split = {"Date": as_text("%d/%m/%Y")(UNEVEN), "Time": as_text("%H:%M:%S")(UNEVEN)}
    for inputs in (
        table.to_records(index=False),
        table.to_dict("records"),
        table.assign(run=1).set_index(["run", "Time"]),
        table.assign(**split),
        table.assign(**split).set_index("Date"),
        table.assign(power=[f" '{x}'".replace("-", "\u2212") for x in POWER]),
        read(table.to_csv(index=False).replace("\n90", "\n,\n,999\n90") + ",\n"),
        {"power": pd.Series(POWER, dates(UNEVEN))},
        {"power": pd.Series(POWER, UNEVEN)},
        {"power": pd.DataFrame([POWER], columns=dates(UNEVEN))},
        {"power": (UNEVEN, POWER)},
        {"power": (dates(UNEVEN), POWER)},
        {"power": (table["Time"], table["power"])},
    ):
        np.testing.assert_allclose(parsed(cured(refusal(inputs), inputs)), resampled(UNEVEN))


def test_each_of_two_signals_keeps_its_own_cure():
    inputs = {"power": pd.Series(POWER, dates(UNEVEN)), "wall": pd.Series(POWER, EVEN[::-1])}
    scope, names = {"np": np, "pd": pd, "inputs": inputs}, ("power", "wall")
    for _ in names:
        exec("\n".join(re.findall(r"^    (.*)", refusal(inputs, names=names), re.M)), scope)
    np.testing.assert_allclose(parsed(inputs, names=names), [resampled(UNEVEN), POWER[::-1]])


def test_a_day_that_is_lost_shows_only_with_the_date():
    seconds = EVEN + 86400 * (EVEN > 200)
    table = pd.DataFrame({"Date": dates(seconds).date, "Time": dates(seconds).time, "power": POWER})
    assert "rises by 86460 s in row 4" in refusal(table)
    np.testing.assert_array_equal(parsed(table.assign(Date=dates(EVEN).date)), POWER)
    np.testing.assert_array_equal(parsed(table.assign(Date="2024-03-01")), POWER)


def test_an_ambiguous_stamp_has_a_cure_for_each_reading():
    days = np.array([1, 2, 3, 5, 6, 7, 9])
    inputs = pd.DataFrame({"date": [f"{day:02}/01/2023" for day in days], "power": POWER})
    message = refusal(inputs, dt=86400.0)
    assert "That assumes the day first. For the month first" in message
    for reading, elapsed in enumerate([days - 1, [0, 31, 59, 120, 151, 181, 243]]):
        signal = parsed(cured(message, inputs, reading), dt=86400.0)
        np.testing.assert_allclose(signal, resampled(elapsed, at=range(7)))
    inputs = pd.DataFrame({"time": [f"10:{day:02}" for day in days], "power": POWER})
    message = refusal(inputs)
    for reading, dt in enumerate([60.0, 1.0]):
        signal = parsed(cured(message, inputs, reading), dt=dt)
        np.testing.assert_allclose(signal, resampled(days - 1, at=range(7)))


def test_a_time_of_day_in_digits_has_a_cure_too():
    stamps = (dates(UNEVEN) - pd.Timedelta("12h")).strftime("%H%M%S").astype(int)
    inputs = pd.DataFrame({"Time": stamps, "power": POWER})
    np.testing.assert_allclose(parsed(cured(refusal(inputs), inputs, 1)), resampled(UNEVEN))


def test_even_numbers_in_another_step_are_refused():
    counted = pd.DataFrame({"power": POWER}).rename_axis("time")
    for inputs in (counted, {"power": counted["power"]}, counted.reset_index()):
        assert "even steps of 1, but the problem's are 60" in refusal(inputs)
    cure = re.search(r"as in (.*)\.$", refusal(counted))[1]
    plain = eval(cure, {"name": "power", "column": counted["power"]})
    np.testing.assert_array_equal(parsed(plain), POWER)
    for kind in ("Time", "Time [s]", "epoch"):
        inputs = logs(kind, 1.5 * EVEN)[0]
        signal = parsed(cured(refusal(inputs), inputs))
        np.testing.assert_allclose(signal, resampled(1.5 * EVEN))


def test_even_stamps_that_may_be_right_are_warned_of():
    inputs = logs("dates", 1.5 * EVEN)[0]
    message = warning(inputs)
    assert "even steps of 90 s" in message and "any usual unit" in message
    np.testing.assert_allclose(parsed(cured(message, inputs)), resampled(1.5 * EVEN))
    assert "only in another unit" in warning(logs("Time", EVEN // 60)[0])
    assert "only in another unit" in warning(logs("Time [s]", EVEN)[0], dt=1.0)
    table = logs("time", EVEN)[0]
    assert "cannot be read as times" in warning(table.assign(time=list("abcdefg")))
    assert "has '-' in row 2" in warning(table.assign(time=[0, 60, "-", 180, 240, 300, 360]))
    assert "'saved' of inputs is not in even steps" in warning(table.assign(saved=dates(UNEVEN)))
    assert "has only days" in warning(logs("dates", 86400 * np.array([0, 0, 0, 3, 3, 4, 4]))[0])


@pytest.mark.parametrize("label", ["secs", "x", "Unnamed: 0", "uptime [s]"])
def test_an_unused_column_that_could_be_the_time_is_warned_of(label):
    inputs = pd.DataFrame({label: UNEVEN, "power": POWER})
    message = warning(inputs)
    assert f"{label!r} of inputs is not used. If it is the time" in message
    np.testing.assert_allclose(parsed(cured(message, inputs)), resampled(UNEVEN))


def test_a_count_of_the_rows_could_be_the_time_only_by_its_name():
    for label in ("seconds", "sim_time"):
        assert "even steps of 1," in warning(pd.DataFrame({label: range(7), "power": POWER}))
    np.testing.assert_array_equal(
        parsed(pd.DataFrame({"timestep": range(7), "power": POWER})), POWER
    )
    assert "runs backwards" in warning(pd.DataFrame({"x": 5 + EVEN[::-1], "power": POWER}))


@pytest.mark.parametrize(
    ("columns", "dt"),
    [
        ({"x": EVEN, "y": UNEVEN}, 60),
        ({"time": EVEN, "energy": UNEVEN}, 60),
        ({"Unnamed: 0": range(7), "T": POWER, "T [K]": UNEVEN, "t [mm]": 2, "note": "a"}, 60),
        ({"date": "2024-03-01", "Time": np.nan, "timestamp": 17}, 60),
        ({"date": [20240227, 20240228, 20240229, *range(20240301, 20240305)]}, 1),
        ({"date": [f"{day:02}/01/2024" for day in range(1, 8)]}, 24),
        ({"Time": np.round(np.arange(7) / 12, 2)}, 1 / 12),
        ({"Time [h]": np.round(EVEN / 3600, 3)}, 60),
        ({"Time": EVEN + [0, 0.2, -0.2, 0, 0.1, 0, 0]}, 60),
        ({"date": dates(EVEN)}, 1 / 60),
        ({"Time": [115800, 115900, *range(120000, 120500, 100)]}, 60),
        ({"spectrum": [np.ones(2)] * 7, "version": [f"1.2.{x}" for x in UNEVEN]}, 60),
        ({"date": dates(EVEN // 3).strftime("%d.%m.%Y %H:%M")}, 20),
        ({"date": dates(EVEN * 1e-8)}, 6e-7),
    ],
)
def test_logs_whose_rows_are_steps_run_with_no_warning(columns, dt):
    np.testing.assert_array_equal(parsed(pd.DataFrame({"power": POWER, **columns}), dt), POWER)


def test_an_empty_row_is_left_out_only_where_no_sample_can_be_lost():
    lines = logs("time", EVEN)[0].assign(note="a").to_csv(index=False).splitlines()
    table = read("\n".join([*lines[:3], ",,", *lines[3:], ",,"]))
    np.testing.assert_array_equal(parsed(table), POWER)
    np.testing.assert_array_equal(parsed(table.set_index("time")), POWER)
    np.testing.assert_array_equal(parsed(table.dropna()), POWER)
    inputs = table.drop(columns="time")
    cure = re.search(r"inputs\.dropna\(.*?\)", refusal(inputs))[0]
    np.testing.assert_array_equal(parsed(eval(cure)), POWER)
    assert "rises by 120 in row 3" in refusal(read("\n".join([*lines[:3], ",,", *lines[4:]])))
    lost = read("\n".join([*lines[:3], "120,,", *lines[4:]]))
    assert "nan in row 2." in refusal(lost)
    assert "nan in row 2 (labelled 120)" in refusal(lost.set_index("time"))
    assert "has 'Total' in row 7" in refusal(read("\n".join([*lines, "Total,67.5,"])))


def test_signals_have_the_reader_of_queries():
    text = logs("time", EVEN)[0].rename(columns={"power": " Power [W]"}).to_csv(index=False)
    np.testing.assert_array_equal(parsed(read(text, dtype=str)), POWER)
    assert "sep=';'" in refusal(read(text.replace(",", ";")))
    assert "header=1" in refusal(read(f"Logger 7\n{text}"))
    assert "skiprows=[1]" in refusal(read(text.replace("]\n", "]\ns,W\n")))
    assert "has '-' in row 4" in refusal(read(text.replace("25.0", "-")))
    assert "['power', 'power.1']" in refusal(read("power,power\n1,2\n"))
    assert "Missing: ['T']" in refusal(pd.DataFrame({"t": EVEN}), names=("T",))
    switch = read("power,note\n" + "True,a\nFalse,a\n" * 3 + "True,a\n,\n")
    np.testing.assert_array_equal(parsed(switch), [1, 0, 1, 0, 1, 0, 1])


def test_a_log_is_read_alike_wherever_inputs_are_taken():
    problem = nlrom.TransientProblem(**transients.thermal_block(4, 6, end=360))
    model, values = nlrom.reduce(problem, 1e-2), [0.5] * 4
    log = read(logs("zone", UNEVEN)[0].to_csv(index=False))
    for answer in (
        lambda inputs: model.solve(values, inputs).coefficients,
        lambda inputs: problem.solve(values, inputs)[-1].x.array,
        lambda inputs: nlrom.validate(problem, model, values, inputs).norm,
    ):
        with pytest.raises(ValueError, match="not in even steps of 60") as error:
            answer(log)
        expected = answer({"power": resampled(UNEVEN)})
        tolerance = 1e-12 * abs(expected).max()
        np.testing.assert_allclose(answer(cured(str(error.value), log)), expected, 0, tolerance)
