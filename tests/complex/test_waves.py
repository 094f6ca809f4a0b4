"""Complex problems, and real ones in the complex build."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import conj, ds, dx, grad, inner

import dolfinx_nlrom as nlrom
import indefinite
import problems
import tuned
from demo_scripts import definition, run_demo
from indefinite import assert_certified
from processes import ROOT, WITHOUT_FENICSX, python
from reference import Reference


def eddy():
    """Coercive, with complex thetas, fields, Dirichlet data and outputs."""
    msh, V, u, v = problems.square(6)
    w, t = nlrom.Parameter(msh, "w", 1, 30), nlrom.Parameter(msh, "t", 0, 2)
    g, x = fem.Function(V), ufl.SpatialCoordinate(msh)
    g.interpolate(lambda x: np.exp(2j * x[1]))
    left = fem.locate_dofs_geometrical(V, problems.left)
    return dict(
        a=(inner(grad(u), grad(v)) + (2 + 1j * w) / (1 + 0.1j * t) * inner(u, v)) * dx,
        L=[(ufl.sqrt(1j * w), inner(g, v) * dx), inner(ufl.exp(1j * (t + x[0])), v) * ds],
        bcs=[(ufl.exp(1j * t), fem.dirichletbc(1 + 2j, left, V))],
        parameters=[w, t],
        outputs={"overlap": inner(t * g, v) * dx},
    )


@pytest.fixture(scope="module")
def reduced():
    arguments = eddy()
    v, u = arguments["a"].arguments()
    outputs = arguments["outputs"] | {
        "mean": v * dx,
        "conjugate": conj(v) * dx,
        "energy": inner(u, v) * dx,
        "flux": inner(u.dx(0), v) * dx,
        "sensors": nlrom.point_value(1j * v, [(0.5, 0.5), (1, 1)]),
    }
    problem = nlrom.AffineProblem(**arguments | dict(outputs=outputs))
    return arguments, problem, nlrom.reduce(problem, 1e-5)


def test_complex_thetas_data_and_fields(reduced):
    arguments, problem, model = reduced
    values = [[1, 0], [30, 2], [7, 0.6]]
    assert Reference(**arguments).check(model, values)[0].max() < 1e-5
    check = nlrom.validate(problem, model, values)
    assert check.certified.all() and (check.error <= check.error_bound).all()
    assert all((check.output_errors[name] <= b).all() for name, b in check.output_bounds.items())
    assert "scalars: complex" in str(model) and "stability: coercivity" in str(model)


@pytest.mark.parametrize("linear", [False, True])
def test_ranks_stay_in_step_where_a_space_with_outputs_is_certified_by_probes(linear):
    arguments = eddy()
    model = tuned.reduce(nlrom.AffineProblem(**arguments), 1e-4, tuned.with_probes(), linear=linear)
    assert "1e-15 in each query" in str(model)
    assert Reference(**arguments).check(model, [[1, 0], [30, 2]])[0].max() < 1e-4


def test_the_test_function_stands_for_the_solution(reduced):
    arguments, problem, model = reduced
    reference, u = Reference(**arguments), fem.Function(problem.V)
    forms = dict(
        mean=u * dx, conjugate=conj(u) * dx, energy=inner(u, u) * dx, flux=inner(u.dx(0), u) * dx
    )
    x = problem.V.tabulate_dof_coordinates()[: reference.owned, :2]

    def outputs(row):
        u.x.array[:] = reference.solve(row)
        found = {name: fem.assemble_scalar(fem.form(form)) for name, form in forms.items()}
        at = [u.x.array[: len(x)][np.isclose(x, point).all(axis=1)].sum() for point in (0.5, 1)]
        found["sensors"] = 1j * np.array(at)
        return {name: reference.comm.allreduce(value) for name, value in found.items()}

    solution, here, ahead = model.solve([7, 0.6]), outputs([7, 0.6]), outputs([7, 0.6 + 1e-6])
    for name, value in here.items():
        assert np.all(abs(solution.outputs[name] - value) <= solution.output_bounds[name]), name
        assert np.all(solution.output_bounds[name] < 1e-3 * abs(value)), name
        slope = (ahead[name] - value) / 1e-6
        np.testing.assert_allclose(solution.output_gradients[name][..., 1], slope, 1e-3)
    assert (
        isinstance(solution.outputs["energy"], float) and model.objective("energy")([7, 0.6])[0] > 0
    )
    assert list(solution.outputs) == ["overlap", "mean", "conjugate", "energy", "flux", "sensors"]
    with pytest.raises(ValueError, match="'mean' is complex"):
        model.objective("mean")


def test_a_complex_model_is_saved_and_drawn(reduced, folder):
    _, problem, model = reduced
    model.save(folder / "eddy.nlrom")
    field = model.reconstruct(model.solve([7, 0.6])).x.array
    loaded = nlrom.load(folder / "eddy.nlrom", problem.V)
    np.testing.assert_allclose(loaded.reconstruct(loaded.solve([7, 0.6])).x.array, field, 1e-12)
    if problem.V.mesh.comm.size > 1:
        return
    code = """
import json, dolfinx_nlrom as nlrom
model = nlrom.load("eddy.nlrom")
solution = model.solve([7, 0.6])
grid, mean = nlrom.plot.grid(model, solution), solution.outputs["mean"]
print(json.dumps([[*grid["u_real"], mean.real], [*grid["u_imag"], mean.imag]]))
"""
    found = [1, 1j] @ np.array(json.loads(python("-c", WITHOUT_FENICSX + code, cwd=folder)))
    np.testing.assert_allclose(found, [*field, model.solve([7, 0.6]).outputs["mean"]], 1e-12)


@pytest.mark.serial
def test_the_explorer_shows_a_complex_model(reduced):
    explorer = nlrom.plot.explore(reduced[2], field="u_imag", show=False)
    explorer.move({"w": 7})
    grid = nlrom.plot.grid(reduced[2], explorer.solution)
    assert explorer._scene.surface["u_imag"].max() == pytest.approx(grid["u_imag"].max())
    explorer.plotter.close()


def test_the_scatterer():
    arguments = definition("scatterer", cells=4, highest=7) | dict(outputs=None)
    assert assert_certified(arguments)[1].max() < 10


@pytest.mark.serial
@pytest.mark.parametrize("damping", ["material", "viscous"])
def test_damping_across_resonances_needs_no_anchor(damping):
    arguments = indefinite.membrane(0, 10)
    (stiffness, (inertia, mass)), (k,) = arguments["a"], arguments["parameters"]
    loss = (0.02j, stiffness) if damping == "material" else (-0.3j * k, mass)
    model, _ = assert_certified(arguments | dict(a=[stiffness, (inertia, mass), loss]))
    assert "change of phase" in str(model)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["loss from zero", "power", "steep", "other branch"])
def test_roots_on_their_branch_cut(name):
    msh, _, u, v = problems.square(3)
    k, t = nlrom.Parameter(msh, "k", 1, 6), nlrom.Parameter(msh, "t", -3 * (name[0] == "o"), 3)
    root = {
        "loss from zero": ufl.sqrt(k**2 * (1 - 0.1j * t) - 10),
        "power": (k**2 - 10) ** 0.5,
        "steep": ufl.tanh(ufl.sqrt(1e7j * k)) + ufl.tan(1 + 1j * t),
        "other branch": ufl.sqrt(t**2 - 4),
    }[name]
    a = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx
    arguments = dict(a=a, L=inner(1j * root, v) * ds, parameters=[k, t])
    if name == "other branch":
        with pytest.raises(ValueError, match="leaves the principal branch"):
            nlrom.AffineProblem(**arguments)
        return
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), linear=True)
    assert (
        Reference(**arguments).check(model, [[1.5, 0], [1.5, 0.01], [5, 0], [6, 3]])[0].max() < 1e-4
    )


@pytest.mark.serial
def test_a_plane_wave_is_interpolated():
    arguments = eddy() | dict(outputs=None)
    v, (_, t) = arguments["a"].arguments()[0], arguments["parameters"]
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    arguments["L"] = inner(100 * ufl.exp(2j * t * x[0]), v) * dx
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-4, linear=True)
    assert Reference(**arguments).check(model, [[3, 0.1], [20, 1.9]])[0].max() < 1e-4
    assert not model.solve([3, 1]).certified


def test_multigrid_and_the_other_bases():
    arguments = eddy() | dict(outputs=None, petsc_options={"pc_type": "gamg"})
    problem, reference = nlrom.AffineProblem(**arguments), Reference(**arguments)
    snapshots = problem.solve([[1, 0], [30, 2]])
    assert len(nlrom.function_basis(problem, snapshots)) == 4
    for basis in (nlrom.eigenbasis(problem, 4), snapshots):
        blocks = nlrom.project(problem, basis)
        errors = reference.check(nlrom.train(blocks, 4), [[30, 2], [7, 1]])[0]
    assert errors[0] < 1e-8


def test_a_real_problem_runs_as_written_and_gives_real_answers():
    arguments = problems.rich(4)
    problem = nlrom.AffineProblem(**arguments)
    saved = nlrom.load(ROOT / "tests/fixtures/version1.nlrom", problem.V)
    model, values = nlrom.reduce(problem, 1e-6), [[0.3, 0.6], [1.7, -1]]
    ours, theirs = model.solve(values), saved.solve(values)
    assert ours.certified.all() and ours.outputs["mean"].dtype == float
    for name, bound in theirs.output_bounds.items():
        assert (
            abs(ours.outputs[name] - theirs.outputs[name]) <= bound + ours.output_bounds[name]
        ).all()
    for one in (model, saved):
        check = nlrom.validate(problem, one, values)
        assert (check.error <= check.error_bound).all() and check.relative_error.max() < 1e-3


@pytest.mark.serial
def test_a_real_saddle_point():
    assert_certified(indefinite.darcy(2), 1e-3)


@pytest.mark.serial
def test_forms_that_cannot_be_meant():
    arguments = eddy()
    v, u = arguments["a"].arguments()
    for change, message in [
        (dict(a=inner(v, u) * dx), "conjugate of the trial function"),
        (dict(outputs={"s": u * v * dx}), "exactly one factor"),
        (dict(outputs={"s.imag": v * dx}), "kept for an imaginary part"),
        (dict(L=fem.Constant(v.ufl_function_space().mesh, 1.0) * v * dx), "default_scalar_type"),
        (dict(coercivity=1j), "coercivity must be real"),
    ]:
        with pytest.raises(ValueError, match=message):
            nlrom.AffineProblem(**arguments | change)


@pytest.mark.slow
def test_the_demos(folder):
    for name, size in (("scatterer", dict(cells=8)), ("frequency_response", dict(cell_size=0.02))):
        demo = run_demo(name, output=folder, **size)
        check = demo.check
        assert check.certified.all() and (check.error <= check.error_bound).all()
        assert (check.error_bound <= 1e-4 * check.norm).all()
    assert len(demo.peaks) >= 5 and (demo.bound < 1e-3 * demo.amplitude.max()).all()
