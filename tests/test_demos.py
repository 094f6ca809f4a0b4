"""Small versions of the demos, held to numbers."""

import ast
import shutil
import sys

import numpy as np
import pytest

import advection_diffusion
import advection_figures
import compressed_plate
import dolfinx_nlrom as nlrom
import plate_figures
from common import random_values
from demo_scripts import definition, run_demo
from processes import ROOT, python, run
from reference import Reference
from time_loop import TimeLoop, unseen_signals


def assert_certified(check, rtol):
    assert check.certified.all() and (check.error <= check.error_bound).all()
    assert (check.error_bound <= rtol * check.norm).all()
    assert all((check.output_errors[name] <= b).all() for name, b in check.output_bounds.items())


@pytest.mark.serial
def test_advection_diffusion(folder):
    errors, bounds = advection_diffusion.main(folder, cells=40, lifting_dim=200)
    np.testing.assert_allclose(errors[0], advection_diffusion.PUBLISHED_ERRORS[0], 0.06)
    assert (errors[2] <= errors[1]).all() and (errors[1] < 1.25 * errors[2]).all()
    assert (errors <= bounds).all() and (bounds[1:] < 1.6 * errors[1:]).all()
    assert (folder / "advection_diffusion_errors.png").exists()


@pytest.mark.serial
def test_compressed_plate(folder):
    checks, l2, model = compressed_plate.main(folder, coarsening=8, lifting_dim=128, samples=64)
    free, driven, linear = (checks[name] for name in ("snapshot-free", "snapshot-driven", "linear"))
    assert linear.relative_error[0] == pytest.approx(1.2, 0.15)
    assert (free.error < 1.5 * free.best_error).all()
    assert np.mean(free.error / driven.error) < 1.2
    assert all((check.effectivity >= 1).all() for check in checks.values())
    assert l2["snapshot-free"][0] < 0.2 * l2["linear"][0]
    assert model.latent_dim <= 5
    assert model.solve(np.linspace(-1, 0.48, 999)).relative_error_bound.max() <= 1e-4


def test_the_plates_bounds_against_linear_problem():
    arguments = compressed_plate.definition(coarsening=12)
    problem, _ = compressed_plate.create_problem(arguments)
    blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 40))
    samples, reference = np.linspace(-1, 0.48, 32), Reference(**arguments)
    for model in (
        nlrom.train(blocks, 4, lifting_dim=4),
        nlrom.train(blocks, 4, samples, tol=0.1, weighting="none"),
        nlrom.fit_snapshots(problem, blocks, 4, samples, regularization=1e-2),
        nlrom.reduce(problem, 1e-4),
    ):
        assert model.solve(compressed_plate.TEST_VALUES).certified.all()
        assert reference.check(model, compressed_plate.TEST_VALUES)[1].min() >= 1


def test_inclusion(folder):
    demo = run_demo("inclusion", output=folder, cell_size=0.15, draws=5000)
    best, outputs = demo.best, demo.found
    reference = Reference(**definition("inclusion", cell_size=0.15))

    def cost(k):
        return reference.output("temperature", [k, 1], reference.solve([k, 1])) + 0.1 * k

    assert best.fun == pytest.approx(cost(best.x[0]), 1e-7)
    assert best.fun < min(cost(0.99 * best.x[0]), cost(1.01 * best.x[0]))
    assert outputs.mean() == pytest.approx(4 * 0.75, 0.02)  # With k = 1 the output is 4 q.


def test_finned_housing(folder):
    demo = run_demo("finned_housing", output=folder, cell_size=0.02, degree=1)
    assert_certified(demo.check, 1e-4)
    assert demo.design.outputs["module"] == pytest.approx(50, 0.01)
    # With the floor nearly insulated, the air takes all the power.
    insulated = demo.model.solve({"k_compound": 3, "h_air": 500, "h_floor": 1})
    assert 0.995 * demo.POWER < insulated.outputs["heat_to_air"] < demo.POWER
    assert (folder / "finned_housing.png").exists()


@pytest.mark.slow
def test_bracket(folder):
    demo = run_demo("bracket", output=folder, cell_size=0.02)
    check, sag = demo.check, demo.sag
    assert_certified(check, 1e-4)
    beam = 3000 * 0.085**3 / (3 * 70e9 * 0.024 * 0.04**3 / 12)  # Without shear, plate and hole.
    assert beam < sag < 2 * beam
    assert (folder / "bracket.bp").exists()


@pytest.mark.parametrize(
    ("demo", "size"),
    [
        ("thermal_block", dict(cells=9, blocks=3)),
        ("graetz_channel", dict(cells=6)),
        ("elastic_block", dict(cells=3)),
        ("moving_source", dict(cells=10)),
    ],
)
def test_standard_benchmarks_against_linear_problem(demo, size):
    arguments = definition(demo, **size)
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-3, linear=demo != "graetz_channel")
    values = random_values(model, 500)
    solution = model.solve(values)
    assert solution.relative_error_bound.max() <= 1e-3
    assert (solution.certified == (demo != "moving_source")).all()
    assert Reference(**arguments).check(model, values[:5])[0].max() < 1e-3


@pytest.mark.serial
def test_the_inverse_problem_finds_the_conductivities(folder):
    demo = run_demo("inverse_problem", output=folder, cells=8, steps=200)
    deviation = demo.chain.std(axis=0)
    assert (abs(demo.chain.mean(axis=0) - demo.truth) < 3 * deviation).all()
    assert (abs(demo.fit.x - demo.truth) < 3 * deviation).all() and deviation.max() < 0.03
    assert demo.worst < 1e-3 * demo.options.noise


@pytest.mark.serial
@pytest.mark.slow
def test_the_other_scripts(folder):
    assert_certified(run_demo("graetz_channel", output=folder, cells=4).check, 1e-3)
    assert_certified(run_demo("elastic_block", output=folder, cells=3).check, 1e-3)
    assert run_demo("moving_source", output=folder, cells=6).check.relative_error.max() < 1e-3
    demo = run_demo("thermal_block", output=folder, cells=8)
    worst, check = demo.worst, demo.check
    assert worst < 1e-5
    assert_certified(check, 1e-5)


@pytest.mark.serial
@pytest.mark.slow
def test_the_papers_studies(folder):
    mean, linear, by_tolerance, worst = advection_figures.main(folder, cells=20, scale=0.2)
    assert mean[5, 100] < 1.3 * linear[100] < 0.3 * linear[5]
    assert by_tolerance["lifting 102"][1e-4] < by_tolerance["lifting 102"][1e-1]
    assert worst[4, 20] < 0.2 * worst[4, 4]
    first = plate_figures.main(folder, coarsening=12, lifting_dim=40, samples=32)
    assert len(list((folder / "paper").glob("*.png"))) == 15

    # A second run reuses the saved blocks, and so does not write them again.
    written = {path: path.stat().st_mtime_ns for path in folder.rglob("plate-*.nlrom")}
    second = plate_figures.main(folder, coarsening=12, lifting_dim=40, samples=32)
    assert written and all(path.stat().st_mtime_ns == time for path, time in written.items())
    np.testing.assert_allclose(first["linear"].error, second["linear"].error, 1e-10)


@pytest.mark.serial
@pytest.mark.slow
def test_a_demo_saves_its_model_before_it_needs_pyvista(tmp_path):
    code = """
import sys, demo_scripts
sys.modules["pyvista"] = None
try:
    demo_scripts.run_demo("thermal_block", output="new", cells=8, rtol=1e-2)
except ImportError as error:
    print(error)
"""
    assert "pip install '.[plot]'" in python("-c", code, cwd=tmp_path)
    assert nlrom.load(tmp_path / "new" / "thermal_block.nlrom").solve([0.5] * 4).certified


@pytest.mark.serial
@pytest.mark.slow
def test_a_tutorial_demo_stands_alone(tmp_path):
    ours = {path.stem for folder in ("demos", "tests") for path in (ROOT / folder).rglob("*.py")}
    for path in (ROOT / "demos").glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [n.module for n in nodes if isinstance(n, ast.ImportFrom)]
        names += [a.name for n in nodes if isinstance(n, ast.Import) for a in n.names]
        assert not ours & set(names), path.name
    shutil.copy(ROOT / "demos" / "graetz_channel.py", tmp_path)
    printed = run(sys.executable, "graetz_channel.py", "--cells=3", cwd=tmp_path, PYTHONPATH="")
    assert "10 certified" in printed


@pytest.mark.serial
@pytest.mark.slow
def test_cookies(folder):
    demo = run_demo("cookies", output=folder, cell_size=0.1)
    loop = TimeLoop(**(arguments := definition("cookies", cell_size=0.1)))
    for name, signal in unseen_signals(arguments["times"]).items():
        assert_certified(demo.checks[name], 1e-4)
        demo.model.save(folder / "m.nlrom")
        model = nlrom.load(folder / "m.nlrom", loop.V)
        assert loop.check(model, [0.1, 10, 1, 0.3], {"flux": signal})[0] <= 1e-4


@pytest.mark.serial
@pytest.mark.slow
def test_heat_sink(folder):
    demo = run_demo("heat_sink", output=folder, cell_size=0.01)
    assert demo.closed.outputs["chip"][-1] == pytest.approx(demo.reading, abs=1e-2)
    assert demo.reading == pytest.approx(60, abs=0.05)
    assert_certified(nlrom.validate(demo.problem, demo.model, demo.design, demo.duty), 1e-4)
