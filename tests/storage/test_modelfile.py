"""Model files: round trips, the released format, and damage."""

import io
import json
import os
import signal
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
import problems
import shapes
import transients
from common import random_values
from dolfinx_nlrom.models.model import blocks_of
from dolfinx_nlrom.storage import archive
from large_models import with_charts
from processes import ROOT, WITHOUT_FENICSX, python, run
from reference import Reference
from time_loop import TimeLoop

pytestmark = pytest.mark.serial
FIXTURES = ROOT / "tests" / "fixtures"
MODEL = FIXTURES / "version1.nlrom"
VALUES = np.array([[0.3, -0.8], [1.7, 0.5]])


def answers(model, values=VALUES):
    """Every number that ``model`` gives at ``values``, in the order of the fixtures' JSON files."""
    s = model.solve(values)
    parts = [s.coefficients, s.error_bound, s.relative_error_bound, s.certified]
    for by_name in (s.outputs, s.output_bounds, s.output_gradients):
        parts += by_name.values()
    return np.concatenate([np.ravel(part) for part in parts])


def rewritten(target, changes, compression=zipfile.ZIP_STORED, original=MODEL):
    """A copy of the fixture with valid checksums, in which ``changes`` replace members."""
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(target, "w", compression) as copy:
        for name in source.namelist():
            data = changes.get(name, source.read(name))
            if isinstance(data, dict):
                data = json.dumps(json.loads(source.read(name)) | data)
            elif isinstance(data, np.ndarray):
                np.save(buffer := io.BytesIO(), data)
                data = buffer.getvalue()
            if data is not None:
                copy.writestr(name, data)
    return target


@pytest.mark.parametrize("name", ["version1", "version1-galerkin", "version1-blocks"])
def test_version_1_files_open_whole(name):
    arguments = problems.rich(4)
    reference = Reference(**arguments)
    model = nlrom.load(FIXTURES / f"{name}.nlrom", reference.V)
    if name.endswith("blocks"):
        model = nlrom.train(model, 6)
    else:
        assert len(model.history) > 0
    expected = json.loads((FIXTURES / "version1.json").read_text())[name]
    np.testing.assert_allclose(answers(model), expected, 1e-6, 1e-11)
    assert reference.check(model, VALUES)[0].max() < 0.05


@pytest.mark.parametrize(
    ("name", "define"),
    [("version2-charts", lambda: problems.rich(4)), ("version2-mapped", lambda: shapes.fin(1))],
)
def test_version_2_files_open_whole(name, define):
    reference = Reference(**define())
    model = nlrom.load(FIXTURES / f"{name}.nlrom", reference.V)
    values, expected = json.loads((FIXTURES / "version2.json").read_text())[name]
    np.testing.assert_allclose(answers(model, values), expected, 1e-6, 1e-11)
    assert reference.check(model, values)[0].max() < 0.1
    assert model.charts > 1 or blocks_of(model).stability.pointwise


def test_a_version_2_file_of_complex_waves_opens_in_the_real_build():
    model = nlrom.load(FIXTURES / "version2-waves.nlrom")
    expected = json.loads((FIXTURES / "version2-waves.json").read_text())
    solution = model.solve(expected["values"])
    readings = np.add(expected["real"], np.multiply(1j, expected["imag"]))
    np.testing.assert_allclose(solution.outputs["microphones"], readings, 1e-8)
    np.testing.assert_allclose(solution.error_bound, expected["error_bound"], 1e-6)
    assert solution.certified.all() and nlrom.plot.grid(model, solution)[0]["u_imag"].any()
    with pytest.raises(nlrom.ModelFileError, match="complex fields.*fenicsx-complex"):
        nlrom.load(FIXTURES / "version2-waves.nlrom", problems.square(4, ("Lagrange", 2))[1])


def test_a_version_2_file_with_every_kind_of_output_and_a_constraint_opens_whole():
    model = nlrom.load(FIXTURES / "version2-outputs.nlrom")
    values, expected = json.loads((FIXTURES / "version2.json").read_text())["version2-outputs"]
    solution = model.solve(values)
    for name, column in expected.items():
        np.testing.assert_allclose(solution.to_dict()[name], column, 1e-6, 1e-11)
    grid = nlrom.plot.grid(model, solution)[0]
    at_sensor = np.linalg.norm(grid.points - [0.5, 0.25, 0], axis=1).argmin()
    assert grid["u"][at_sensor] == pytest.approx(solution.outputs["sensors"][0, 0], 1e-10)
    with pytest.warns(UserWarning, match="outside the constraint"):
        model.solve([0.3, 0.9])


@pytest.mark.parametrize("name", ["version2-manifold", "version2-blocks"])
def test_version_2_files_of_a_manifold_and_of_blocks_open_whole(name):
    reference = Reference(**problems.rich(4))
    model = nlrom.load(FIXTURES / f"{name}.nlrom", reference.V)
    model = nlrom.train(model, 6) if name.endswith("blocks") else model
    expected = json.loads((FIXTURES / "version2-more.json").read_text())[name]
    np.testing.assert_allclose(answers(model), expected, 1e-6, 1e-11)
    assert reference.check(model, VALUES)[0].max() < 0.05


@pytest.mark.parametrize("kind", ["blocks", "manifold", "charts", "probes"])
def test_stationary_version_3_files_open_whole(kind):
    reference = Reference(**problems.rich(4))
    model = nlrom.load(FIXTURES / f"version3-{kind}.nlrom", reference.V)
    model = nlrom.train(model, 6) if kind == "blocks" else model
    expected = json.loads((FIXTURES / "version3.json").read_text())[f"version3-{kind}"]
    np.testing.assert_allclose(answers(model), expected, 1e-6, 1e-11)
    assert reference.check(model, VALUES)[0].max() < 0.05


def test_version_3_files_keep_their_risk_and_their_offline_time():
    assert str(nlrom.load(FIXTURES / "version3-probes.nlrom")).endswith(
        "error bound: rigorous but for a chance of 1e-15 in each query\n  offline time: 0.73 s "
        "(assembly 0.42, stability 0.00, basis 0.30, projection 0.01, representation 0.00)"
    )
    transient = str(nlrom.load(FIXTURES / "version3-transient.nlrom"))
    assert "1e-15 in each query of up to a million steps\n  offline time: 3.32 s" in transient


@pytest.mark.parametrize(
    ("name", "define"),
    [
        ("version3-transient", lambda: transients.rich(3)),
        ("version2-transient", lambda: transients.rich(3, scheme="crank_nicolson")),
        ("version2-insulated", lambda: transients.body(6, least=1e-6)),
    ],
)
def test_files_of_transients_open_whole(name, define):
    loop = TimeLoop(**define())
    model = nlrom.load(FIXTURES / f"{name}.nlrom", loop.V)
    values, signals = [0.7] * len(model.parameters), dict.fromkeys(model.inputs, np.cos(loop.times))
    table = model.solve([values], signals).to_dict()
    record = FIXTURES / ("version3.json" if name.startswith("version3") else "version2-more.json")
    for column, expected in json.loads(record.read_text())[name].items():
        np.testing.assert_allclose(table[column][-1], expected, 1e-6, 1e-11)
    assert loop.check(model, values, signals)[0] < 1e-2 and table["certified"].all()


@pytest.mark.parametrize(
    "entries",
    [
        {"mass_terms": 0},
        {"inputs": []},
        {"shift": -1.0},
        {"probe_risk": -1e-15},
        {"probe_risk": "none"},
        {"offline_seconds": [1.0]},
        {"offline_seconds": {"basis": "long"}},
        {"offline_seconds": {"basis": float("nan")}},
        {"shortcut": {"poles": [1.0], "depth": 10**9}},
        {"shortcut": {"poles": [], "depth": 1}},
        {"time": {"start": 0.0, "dt": 0.0, "steps": 3, "scheme": "implicit_euler"}},
        {"time": {"start": 0.0, "dt": 0.1, "steps": 3, "scheme": "other"}},
        {"definite": {}},
        {"output_kinds": ["quadratic"]},
    ],
)
def test_a_bad_header_of_a_transient_is_refused(tmp_path, entries):
    original = FIXTURES / "version2-insulated.nlrom"
    with pytest.raises(nlrom.ModelFileError, match="not valid"):
        nlrom.load(rewritten(tmp_path / "m.nlrom", {"header.json": entries}, original=original))


@pytest.mark.parametrize(
    ("name", "query"),
    [
        ("manifold", "query"),
        ("charts", "query"),
        ("transient", "query of up to a million steps"),
    ],
)
def test_the_risk_of_probes_is_saved_and_described_apart_from_that_of_the_proof(
    tmp_path, name, query
):
    original, path = FIXTURES / f"version2-{name}.nlrom", tmp_path / "saved.nlrom"
    assert "error bound: rigorous" in repr(nlrom.load(original)).split("\n  ")
    words = f"error bound: rigorous but for a chance of 1e-15 in each {query}"
    for risk, ending in [(0.0, ""), (2e-12, ", and of 2e-12 once for all queries")]:
        changes = {"header.json": {"version": 3, "probe_risk": 1e-15, "risk": risk}}
        nlrom.load(rewritten(tmp_path / "m.nlrom", changes, original=original)).save(path)
        assert words + ending in repr(nlrom.load(path)).split("\n  ")


def test_the_risk_of_probes_goes_from_saved_blocks_to_their_models(tmp_path):
    changes = {"header.json": {"version": 3, "probe_risk": 1e-15}}
    path = rewritten(tmp_path / "b.nlrom", changes, original=FIXTURES / "version2-blocks.nlrom")
    nlrom.load(path).save(path)
    for options in ({"latent_dim": 6}, {"latent_dim": 3, "samples": 24, "tol": 0.1}):
        assert "1e-15 in each query" in repr(nlrom.train(nlrom.load(path), **options))


def test_thousands_of_charts_are_a_few_arrays(tmp_path):
    few = nlrom.load(FIXTURES / "version2-charts.nlrom")
    many = with_charts(few, 4096)
    many.save(path := tmp_path / "many.nlrom", basis=False)
    assert len(np.load(path)) < len(np.load(FIXTURES / "version2-charts.nlrom"))
    assert nlrom.load(path).charts == 4096
    np.testing.assert_array_equal(answers(nlrom.load(path)), answers(many))


@given(k=st.floats(0.2, 2), t=st.floats(-1, 1), basis=st.booleans())
@settings(max_examples=8)
def test_a_round_trip_changes_no_bit(rich, tmp_path_factory, k, t, basis):
    path = tmp_path_factory.mktemp("files") / "model.nlrom"
    rich[2].save(path, basis=basis)
    loaded = nlrom.load(path)
    np.testing.assert_array_equal(answers(loaded, [k, t]), answers(rich[2], [k, t]))
    assert repr(loaded) == repr(rich[2])
    np.testing.assert_array_equal(loaded.history.objective, rich[2].history.objective)


def test_loading_and_training_need_no_fenicsx(tmp_path):
    code = f"""{WITHOUT_FENICSX}
import dolfinx_nlrom as nlrom
print(nlrom.load({str(MODEL)!r}).solve([0.3, -0.8]).error_bound)
nlrom.train(nlrom.load({str(FIXTURES / "version1-blocks.nlrom")!r}), 3, tol=0.1).save("new.nlrom")
try:
    nlrom.AffineProblem
except ImportError as error:
    print(error)
"""
    bound, message = python("-c", code, cwd=tmp_path).splitlines()
    assert float(bound) == nlrom.load(MODEL).solve(VALUES[0]).error_bound
    assert "pip install '.[fenicsx]'" in message
    # The basis went from the file of the blocks to that of the model.
    reference = Reference(**problems.rich(4))
    assert reference.check(nlrom.load(tmp_path / "new.nlrom", reference.V), VALUES)[0].max() < 0.05


def test_the_basis_is_read_only_with_a_space(rich, tmp_path):
    rich[2].save(path := tmp_path / "model.nlrom")
    data = bytearray(path.read_bytes())
    data[zipfile.ZipFile(path).start_dir - 5] ^= 1  # The last member is the basis.
    path.write_bytes(data)
    model = nlrom.load(path)
    with pytest.raises(ValueError, match=r"load\(path, V\)"):
        model.reconstruct(model.solve(VALUES[0]))
    with pytest.raises(nlrom.ModelFileError, match="damaged"):
        nlrom.load(path, rich[1].V)


def test_saving_a_loaded_model_over_its_file_keeps_the_basis(tmp_path):
    (path := tmp_path / "model.nlrom").write_bytes(MODEL.read_bytes())
    model = nlrom.load(path)
    model.save(path)
    np.testing.assert_array_equal(np.load(path)["basis/rows"], np.load(MODEL)["basis/rows"])
    np.testing.assert_array_equal(answers(nlrom.load(path)), answers(nlrom.load(MODEL)))
    model.save(path, basis=False)
    with pytest.raises(nlrom.ModelFileError, match="basis has changed"):
        model.save(tmp_path / "other.nlrom")
    with pytest.raises(nlrom.ModelFileError, match="without a basis"):
        nlrom.load(path, problems.square(4)[1])


def test_a_custom_feature_map_is_asked_for_again(vortices, tmp_path):
    def features(c):
        return c[:, :1] * c

    model, path = nlrom.train(vortices[2], 3, 30, features=features, tol=0.1), tmp_path / "m.nlrom"
    model.save(path)
    with pytest.raises(ValueError, match="features="):
        nlrom.load(path)
    with pytest.raises(ValueError, match="not the map"):
        nlrom.load(path, features=lambda c: c**2)
    assert nlrom.load(path, features=features).solve(-3).error_bound == model.solve(-3).error_bound


def huge_array():
    """A .npy member that declares eight terabytes, and holds nothing."""
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header.json": {"version": 4}}, "format version 4.*Upgrade"),
        ({"header.json": {"format": "other"}}, "not a model file"),
        ({"header.json": None}, "not a model file"),
        ({"header.json": "[" * 100_000}, "nested too deeply"),
        ({"header.json": " " * 2**21}, "too large"),
        ({"header.json": {"terms": 10**9}}, "system is not valid"),
        ({"header.json": {"features": {"degree": 9, "homogeneous": False}}}, "number of features"),
        ({"system/factor.npy": huge_array()}, "declares the shape"),
        ({"system/factor.npy": None}, "system/factor is missing"),
        ({"system/defect.npy": np.array([print], dtype=object)}, "not a plain array"),
        ({"box/lower.npy": np.array([np.nan, 0])}, "number in box/lower"),
        ({"thetas/code.npy": np.zeros((200_000, 4), dtype=np.int64)}, "too long or too deep"),
        ({"coercivity/thetas/results.npy": np.array([0, 10**6])}, "expression coercivity"),
    ],
)
def test_a_bad_file_is_refused_by_name_in_little_memory(tmp_path, changes, message):
    path = rewritten(tmp_path / "bad.nlrom", changes)
    tracemalloc.start()
    with pytest.raises(nlrom.ModelFileError, match=message):
        nlrom.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_oversized_compressed_and_foreign_files(tmp_path):
    with pytest.raises(nlrom.ModelFileError, match="too large.*max_bytes"):
        nlrom.load(MODEL, max_bytes=1000)
    with pytest.raises(nlrom.ModelFileError, match="compressed"):
        nlrom.load(rewritten(tmp_path / "packed.nlrom", {}, zipfile.ZIP_DEFLATED))
    with pytest.raises(nlrom.ModelFileError, match="not a model file"):
        nlrom.load(__file__)
    with pytest.raises(FileNotFoundError):
        nlrom.load(tmp_path / "absent.nlrom")


@given(st.data())
@settings(max_examples=300)
def test_damaged_bytes_are_refused_or_harmless(tmp_path_factory, data):
    content = bytearray(MODEL.read_bytes())
    directory = zipfile.ZipFile(MODEL).start_dir
    place = data.draw(st.integers(0, len(content) - 1) | st.integers(directory, len(content) - 1))
    cut = data.draw(st.sampled_from([0, 1, 1, 1, 4, len(content)]))
    content[place : place + cut] = data.draw(
        st.binary(min_size=min(cut, 1), max_size=max(cut, 1) % 9 + 1)
    )
    (path := tmp_path_factory.getbasetemp() / "damaged.nlrom").write_bytes(content)
    try:
        model = nlrom.load(path)
    except nlrom.ModelFileError as error:
        assert str(path) in str(error)
    else:
        np.testing.assert_array_equal(answers(model), answers(nlrom.load(MODEL)))


@pytest.mark.parametrize(
    "fixture",
    ["version1", "version2-charts", "version2-mapped", "version2-outputs", "version2-transient"],
)
@given(st.data())
@settings(max_examples=100)
def test_an_array_of_another_shape_never_reaches_a_kernel(tmp_path_factory, fixture, data):
    arrays = np.load(original := FIXTURES / f"{fixture}.nlrom")
    name = data.draw(st.sampled_from([name for name in arrays if name != archive.HEADER]))
    array = arrays[name]
    axis = data.draw(st.integers(0, array.ndim - 1))
    keep = data.draw(st.integers(0, array.shape[axis] + 2))
    shape = (*array.shape[:axis], keep, *array.shape[axis + 1 :])
    path = tmp_path_factory.getbasetemp() / "reshaped.nlrom"
    try:
        changes = {f"{name}.npy": np.resize(array, shape)}
        model = nlrom.load(rewritten(path, changes, original=original))
    except nlrom.ModelFileError:
        return
    # These lengths are tied to no other array.
    free = name.endswith("factor") or name == "boundary" or (name == "lifting" and not len(array))
    unread = (
        name.startswith(("basis", "drawing"))
        or name == "constraint/witnesses"
        or (name == "embedding" and axis == 0)
    )
    assert shape == array.shape or (free and axis == 1) or unread
    values = random_values(model, 20)
    signals = [dict.fromkeys(model.inputs, 1)] if "transient" in fixture else []
    solution = model.solve(values[blocks_of(model).box.allows(values)], *signals)
    assert not np.isnan(solution.error_bound).any()


@given(st.data())
@settings(max_examples=100)
def test_another_index_in_the_charts_never_reaches_a_kernel(tmp_path_factory, data):
    arrays = np.load(original := FIXTURES / "version2-charts.nlrom")
    names = ["tree/axes", "tree/children", "charts/shapes", "charts/patches"]
    array = arrays[name := data.draw(st.sampled_from(names))].copy()
    place = data.draw(st.integers(0, array.size - 1))
    array.flat[place] = data.draw(st.integers(-20, 20) | st.sampled_from([-(2**63), 2**62]))
    path = tmp_path_factory.getbasetemp() / "indexed.nlrom"
    try:
        model = nlrom.load(rewritten(path, {f"{name}.npy": array}, original=original))
    except nlrom.ModelFileError:
        return
    assert name == "tree/axes" or (array == arrays[name]).all()
    assert model.solve(random_values(model, 20)).certified.all()


def test_a_killed_save_leaves_the_old_file(tmp_path):
    (path := tmp_path / "model.nlrom").write_bytes(b"the old file")
    code = f"""
import os, signal, dolfinx_nlrom as nlrom
os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
nlrom.load({str(MODEL)!r}).save({str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == -signal.SIGKILL
    assert path.read_bytes() == b"the old file"


def test_a_failed_save_leaves_nothing_behind(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        nlrom.load(MODEL).save(tmp_path / "model.nlrom")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("trouble", ["full disk", "unfinished files"])
def test_answers_do_not_need_numba_s_cache(tmp_path, trouble):
    code = """
import resource, signal, sys, numpy as np
from dolfinx_nlrom.parameters.expressions import Program
if sys.argv[1] == "full disk":
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
print(Program.of([("sqrt", ("parameter", 0))])(np.array([[9.0]]))[0, 0])
"""
    if trouble == "unfinished files":
        run(sys.executable, "-c", code, "", NUMBA_CACHE_DIR=str(tmp_path))
        assert list(tmp_path.rglob("*.nbi"))
        for path in tmp_path.rglob("*.nb?"):
            path.write_bytes(path.read_bytes()[:60])
    assert run(sys.executable, "-c", code, trouble, NUMBA_CACHE_DIR=str(tmp_path)) == "3.0\n"
