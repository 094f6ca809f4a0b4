"""Small versions of the demos, held to numbers."""

import numpy as np
import pytest

import advection_diffusion
import bracket
import compressed_plate
import dolfinx_nlrom as nlrom
import elastic_block
import graetz_channel
import inclusion
import moving_source
import paper_advection
import paper_plate
import thermal_block
from common import random_values
from processes import python
from reference import Reference


def assert_certified(check, rtol):
    assert check.certified.all() and (check.error <= check.error_bound).all()
    assert (check.error_bound <= rtol * check.norm).all()
    assert all((check.output_errors[name] <= b).all() for name, b in check.output_bounds.items())


def test_advection_diffusion(folder):
    errors, bounds = advection_diffusion.main(folder, cells=40, lifting_dim=200)
    np.testing.assert_allclose(errors[0], advection_diffusion.PUBLISHED_ERRORS[0], 0.06)
    assert (errors[2] <= errors[1]).all() and (errors[1] < 1.25 * errors[2]).all()
    assert (errors <= bounds).all() and (bounds[1:] < 1.6 * errors[1:]).all()
    assert (folder / "advection_diffusion_errors.png").exists()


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
    best, outputs = inclusion.main(folder, cell_size=0.15, draws=5000)
    reference = Reference(**inclusion.definition(0.15))

    def cost(k):
        return reference.output("temperature", [k, 1], reference.solve([k, 1])) + 0.1 * k

    assert best.fun == pytest.approx(cost(best.x[0]), 1e-7)
    assert best.fun < min(cost(0.99 * best.x[0]), cost(1.01 * best.x[0]))
    assert outputs.mean() == pytest.approx(4 * 0.75, 0.02)  # With k = 1 the output is 4 q.


def test_bracket(folder):
    check, sag = bracket.main(folder, cell_size=0.02)
    assert_certified(check, 1e-4)
    beam = 3000 * 0.085**3 / (3 * 70e9 * 0.024 * 0.04**3 / 12)  # Without shear, plate and hole.
    assert beam < sag < 2 * beam
    assert (folder / "bracket.bp").exists()


@pytest.mark.parametrize(
    ("demo", "size"),
    [
        (thermal_block, dict(cells=9, blocks=3)),
        (graetz_channel, dict(cells=6)),
        (elastic_block, dict(cells=3)),
        (moving_source, dict(cells=10)),
    ],
)
def test_standard_benchmarks_against_linear_problem(demo, size):
    arguments = demo.definition(**size)
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-3, linear=demo is not graetz_channel)
    values = random_values(model, 500)
    solution = model.solve(values)
    assert solution.relative_error_bound.max() <= 1e-3
    assert (solution.certified == (demo is not moving_source)).all()
    assert Reference(**arguments).check(model, values[:5])[0].max() < 1e-3


@pytest.mark.serial
def test_the_other_scripts(folder):
    assert_certified(graetz_channel.main(folder, cells=4), 1e-3)
    assert_certified(elastic_block.main(folder, cells=3), 1e-3)
    assert moving_source.main(folder, cells=6).relative_error.max() < 1e-3
    worst, check = thermal_block.main(folder, cells=8)
    assert worst < 1e-5
    assert_certified(check, 1e-5)


@pytest.mark.serial
def test_the_papers_studies(folder, monkeypatch):
    mean, linear, by_tolerance, worst = paper_advection.main(folder, cells=20, scale=0.2)
    assert mean[5, 100] < 1.3 * linear[100] < 0.3 * linear[5]
    assert by_tolerance["lifting 102"][1e-4] < by_tolerance["lifting 102"][1e-1]
    assert worst[4, 20] < 0.2 * worst[4, 4]
    first = paper_plate.main(folder, coarsening=12, lifting_dim=40, samples=32)
    assert len(list((folder / "paper").glob("*.png"))) == 15

    monkeypatch.delattr("dolfinx_nlrom.offline.eigen.eigenbasis")  # A second run reuses the blocks.
    second = paper_plate.main(folder, coarsening=12, lifting_dim=40, samples=32)
    np.testing.assert_allclose(first["linear"].error, second["linear"].error, 1e-10)


@pytest.mark.serial
def test_a_demo_saves_its_model_before_it_needs_pyvista(tmp_path):
    code = """
import sys, pathlib, thermal_block
sys.modules["pyvista"] = None
try:
    thermal_block.main(pathlib.Path("new"), cells=8, rtol=1e-2)
except ImportError as error:
    print(error)
"""
    assert "pip install '.[plot]'" in python("-c", code, cwd=tmp_path)
    assert nlrom.load(tmp_path / "new" / "thermal_block.nlrom").solve([0.5] * 4).certified
