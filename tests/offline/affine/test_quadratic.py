"""Quadratic outputs, loadedst the same integral of LinearProblem's solution."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import random_values
from reference import Reference


@pytest.fixture(scope="module")
def squares():
    """The problem, and a function that gives the true outputs."""
    arguments = problems.rich()
    reference, (k, t) = Reference(**arguments), arguments["parameters"]
    V = reference.V
    u, v, w, d = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    d.x.array[:] = reference.solve([1.0, 0.5])
    outputs = {
        "square": u * v * dx,
        "mean": v * dx,
        "energy": [(k / 2, inner(grad(u), grad(v)) * dx), -v * dx, t * u.dx(0) * v * ufl.ds],
        "misfit": u * v * dx - 2 * k * d * v * dx + (k * d) ** 2 * dx,
    }
    integrals = {
        "square": w**2 * dx,
        "energy": (k / 2 * inner(grad(w), grad(w)) - w) * dx + t * w.dx(0) * w * ufl.ds,
        "misfit": (w - k * d) ** 2 * dx,
    }
    forms = {name: fem.form(integral) for name, integral in integrals.items()}

    def truth(row):
        w.x.array[:] = reference.solve(row)
        with reference.at(row):
            return {n: MPI.COMM_WORLD.allreduce(fem.assemble_scalar(f)) for n, f in forms.items()}

    return nlrom.AffineProblem(**arguments | {"outputs": outputs}), truth


@pytest.mark.parametrize("kind", ["fine", "coarse", "charts", "manifold"])
def test_values_bounds_and_gradients(squares, kind, folder):
    problem, truth = squares
    blocks = nlrom.project(problem, nlrom.residual_basis(problem, 1e-5))
    model = {
        "fine": lambda: nlrom.reduce(problem, 1e-6, linear=True),
        "coarse": lambda: nlrom.train(blocks, 1, lifting_dim=1),
        "charts": lambda: nlrom.train(blocks, 5, chart_rtol=1e-3),
        "manifold": lambda: nlrom.reduce(problem, 1e-2, latent_dim=5),
    }[kind]()
    values = np.vstack([random_values(model, 8), [1.0, 0.5]])
    solution = model.solve(values)
    for j, row in enumerate(values):
        for name, exact in truth(row).items():
            assert abs(solution.outputs[name][j] - exact) <= solution.output_bounds[name][j]
    if kind == "fine":
        assert (solution.output_bounds["square"] < 1e-5 * solution.outputs["square"]).all()
        assert solution.output_bounds["misfit"][-1] < 1e-10  # Of second order at a perfect fit.
    validation = nlrom.validate(problem, model, values[:1])
    ahead, behind = (model.solve(values[0] + h * np.eye(2)).outputs for h in (1e-5, -1e-5))
    for name, exact in truth(values[0]).items():
        value, gradient = model.objective(name)(values[0])
        central_difference = (ahead[name] - behind[name]) / 2e-5
        np.testing.assert_allclose(gradient, central_difference, rtol=1e-4, atol=1e-7)
        assert validation.output_errors[name][0] == pytest.approx(abs(value - exact), abs=1e-11)
    model.save(folder / "m.nlrom", basis=False)
    loaded = nlrom.load(folder / "m.nlrom").solve(values)
    assert list(loaded.outputs) == ["square", "mean", "energy", "misfit"]
    for name in loaded.outputs:
        np.testing.assert_array_equal(loaded.outputs[name], solution.outputs[name])
        np.testing.assert_array_equal(loaded.output_bounds[name], solution.output_bounds[name])


def test_the_square_of_the_error_counts_where_the_slope_vanishes():
    """The basis misses the solution, so the reduced one is zero, and so is the derivative there."""
    msh, V, u, v = problems.square(6)
    p, x, constant = nlrom.Parameter(msh, "p", 1, 2), ufl.SpatialCoordinate(msh), fem.Function(V)
    constant.x.array[:] = 1
    outputs = {"square": u * v * dx, "rough": inner(grad(u), grad(v)) * dx}
    problem = nlrom.AffineProblem(
        u * v * dx, p * (x[0] - 0.5) * v * dx, parameters=[p], outputs=outputs
    )
    solution = nlrom.train(nlrom.project(problem, [constant]), 1).solve(2.0)
    assert abs(solution.outputs["square"]) < 1e-20
    assert 4 / 12 <= solution.output_bounds["square"] < 4 and solution.output_bounds["rough"] >= 4


def test_messages_show_the_line_to_write():
    msh, _, u, v = problems.square(3)
    p = nlrom.Parameter(msh, "p", 1, 2)
    for wrong in (u * u * dx, v * v * dx, u**2 * dx, (u - 1) * (v - 1) * dx, u * dx):
        with pytest.raises(ValueError, match=r"outputs\['s'\].*u \* v \* dx"):
            nlrom.AffineProblem(u * v * dx, v * dx, parameters=[p], outputs={"s": wrong})
    with pytest.raises(ValueError, match=r"pure Neumann.*ufl\.ds.*bcs=\[fem\.dirichletbc"):
        nlrom.AffineProblem(p * inner(grad(u), grad(v)) * dx, v * dx, parameters=[p])
    with pytest.raises(ValueError, match=r"nlrom\.Parameter\(msh, f\"k\{i\}\".*as_vector"):
        nlrom.Parameter(msh, "k", np.zeros(3), [1, 1, 1])
    with pytest.raises(
        TypeError, match=r'parameters\[1\].*nlrom\.Parameter\(msh, "k", lower, upper\)'
    ):
        nlrom.AffineProblem(u * v * dx, v * dx, parameters=[p, fem.Constant(msh, 1.0)])
