"""Sources and probes at points, against DOLFINx's own evaluation and closed forms."""

import ctypes

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition, random_values
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from reference import Reference

COMM = MPI.COMM_WORLD
# Inside a cell, on an edge, on a vertex, on the outer boundary, in a corner, and next to a vertex.
POINTS = np.array([(0.31, 0.47), (0.5, 0.43), (0.5, 0.5), (1, 0.37), (1, 0), (0.3 + 2e-8, 0.6)])


def evaluate_with_dolfinx(V, dofs, points):
    """Return the values (points, components) of a continuous field, by `Function.eval`."""
    msh = V.mesh
    field = fem.Function(V)
    field.x.array[:] = dofs
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    values = []
    for point in np.pad(points, [(0, 0), (0, 3 - points.shape[1])]):
        distances = geometry.squared_distance(msh, dim, cells, np.tile(point, (len(cells), 1)))
        in_nearest_cell = field.eval(point, cells[[distances.argmin()]])
        nearest_rank = np.argmin(COMM.allgather(distances.min()))
        values.append(COMM.allgather(in_nearest_cell)[nearest_rank])
    return np.array(values)


@pytest.fixture(scope="module")
def sensed():
    """The reference, and a problem with an array of sensors, one probe, and a sum of both."""
    arguments = problems.rich()
    k, t = arguments["parameters"]
    (v,) = arguments["outputs"]["mean"].arguments()
    outputs = {
        "sensors": nlrom.point_value(v, POINTS),
        "probe": nlrom.point_value(v, POINTS[0]),
        "drops": [(k, nlrom.point_value(v, POINTS)), -t * nlrom.point_value(v, POINTS[0])],
        "mean": v * dx,
    }
    return Reference(**arguments), nlrom.AffineProblem(**arguments | {"outputs": outputs})


@pytest.fixture(scope="module", params=["linear", "charts", "manifold"])
def model(request, sensed):
    """A model of each kind for that problem."""
    _, problem = sensed
    if request.param == "linear":
        model = nlrom.reduce(problem, 1e-3, linear=True)
    elif request.param == "charts":
        blocks = nlrom.project(problem, nlrom.residual_basis(problem, 1e-5), dual_rtol=1e-3)
        model = nlrom.train(blocks, 5, chart_rtol=1e-3)
    else:
        model = nlrom.reduce(problem, 1e-2, latent_dim=5)
    assert (model.charts > 1) == (request.param == "charts")
    return model


def test_probes_and_sensors_are_within_their_bounds(sensed, model):
    reference, problem = sensed
    values = random_values(model, 6)
    solution = model.solve(values)
    assert list(solution.outputs) == ["sensors", "probe", "drops", "mean"]
    for j, (k, t) in enumerate(values):
        at_points = evaluate_with_dolfinx(problem.V, reference.solve([k, t]), POINTS)[:, 0]
        exact_outputs = {
            "sensors": at_points,
            "probe": at_points[0],
            "drops": k * at_points - t * at_points[0],
        }
        for name, exact in exact_outputs.items():
            assert (abs(solution.outputs[name][j] - exact) <= solution.output_bounds[name][j]).all()
    # An array of sensors has a bound of the first order, and a single probe one of the second.
    assert (solution.output_bounds["sensors"] < 2 * solution.error_bound[:, None]).all()
    assert np.median(solution.output_bounds["probe"] / solution.error_bound) < 0.01

    validation = nlrom.validate(problem, model, values[:2])
    assert (validation.output_errors["drops"] <= validation.output_bounds["drops"]).all()


def test_sensors_have_gradients_but_are_no_objective(model):
    point = random_values(model, 1)[0]
    solution = model.solve(point)
    assert solution.outputs["drops"].shape == (6,)
    assert solution.output_gradients["drops"].shape == (6, 2)

    step = 1e-5
    ahead = model.solve(point + step * np.eye(2)).outputs["drops"]
    behind = model.solve(point - step * np.eye(2)).outputs["drops"]
    differences = (ahead - behind).T / (2 * step)
    np.testing.assert_allclose(solution.output_gradients["drops"], differences, rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="'sensors' is an array"):
        model.objective("sensors")


def test_sensors_are_saved_with_the_model(model, folder):
    values = random_values(model, 6)
    solution = model.solve(values)
    model.save(folder / "model.nlrom")
    loaded = nlrom.load(folder / "model.nlrom").solve(values)
    np.testing.assert_array_equal(loaded.output_bounds["drops"], solution.output_bounds["drops"])
    np.testing.assert_array_equal(loaded.outputs["drops"], solution.outputs["drops"])


def hide_petsc_from_ctypes(monkeypatch):
    """Act as a build of PETSc whose C functions cannot be called, so that it gives no inverse."""
    load_library = ctypes.CDLL

    def load_other_library(name, *args, **kwargs):
        if name == PETSc.__file__:
            raise OSError(f"Cannot load {name}.")
        return load_library(name, *args, **kwargs)

    monkeypatch.setattr(ctypes, "CDLL", load_other_library)


@pytest.mark.parametrize("solver", ["inverse", "solves", "iterative"])
def test_the_dual_norms_of_sensors_against_a_dense_inverse(solver, monkeypatch):
    """The norms come from a factor's inverse, from its solves, or from iterative solves."""
    arguments = problems.reaction(10)
    (v,) = arguments["L"][0].arguments()
    options = {"pc_type": "jacobi"} if solver == "iterative" else None
    outputs = {"slopes": nlrom.point_value(v + grad(v)[0], POINTS)}
    problem = nlrom.AffineProblem(**arguments, outputs=outputs, petsc_options=options)
    discrete = discretisation_of(problem)
    rows = discrete.outputs["slopes"].sensor_rows[0][:, discrete.dofs.free]
    if solver == "solves":
        hide_petsc_from_ctypes(monkeypatch)
    with collective_call(discrete.comm):
        bounds = discrete.product.sparse_dual_norms(rows)

    functionals = np.hstack(COMM.allgather(rows.toarray())).T
    M = Reference(**arguments).on_free(arguments["inner_product"])
    exact = np.sqrt(np.sum(functionals * np.linalg.solve(M, functionals), axis=0))
    assert (exact <= bounds).all()
    assert (bounds <= 1.01 * exact).all()


@pytest.mark.parametrize(("length", "place"), [(1, 0.5), (1, 0.3), (1e-7, 0.5)])
def test_a_point_source_counts_once(length, place):
    """Linear elements give Green's function exactly at their nodes. One of them is shared."""
    msh = mesh.create_interval(COMM, 8, [0, length])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = nlrom.Parameter(msh, "k", 1, 2)
    walls = condition(V, 0, lambda x: abs(x[0] / length - 0.5) > 0.49)
    L = [(k**2, nlrom.point_value(v, place * length))]
    outputs = {"nodes": nlrom.point_value(v, length * np.array([0.5, 0.75]))}
    problem = nlrom.AffineProblem(
        k * u.dx(0) * v.dx(0) * dx, L, [walls], parameters=[k], outputs=outputs
    )
    at_nodes = nlrom.reduce(problem, 1e-6).solve(1.5).outputs["nodes"]
    np.testing.assert_allclose(at_nodes, 1.5 * length * place * np.array([0.5, 0.25]), 1e-12)


@pytest.mark.parametrize(
    ("cell", "family"), [("quadrilateral", "mixed"), ("tetrahedron", "N1curl"), ("triangle", "P")]
)
def test_components_and_derivatives_on_any_element(cell, family):
    """The solution is the projection of a linear field, which each space holds."""
    if cell == "tetrahedron":
        msh = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType[cell])
    else:
        msh = mesh.create_unit_square(COMM, 2, 2, mesh.CellType[cell])
    dim = msh.topology.dim
    msh.geometry.x[:, 0] *= 1 + 0.3 * msh.geometry.x[:, 1]
    element = {
        "mixed": lambda: basix.ufl.mixed_element([basix.ufl.element("Q", cell, d) for d in (2, 1)]),
        "N1curl": lambda: ("N1curl", 2),
        "P": lambda: ("P", 3, (2,)),
    }[family]()
    V = fem.functionspace(msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    p = nlrom.Parameter(msh, "p", 1, 2)
    points = np.random.default_rng(0).random((5, dim))
    field = ufl.as_vector([x[1], 2 * x[0] + 3 * x[1], 1][:dim])
    outputs = {"stress": nlrom.point_value(v[1] + p**2 * x[0] * grad(v)[1, 0], points)}
    problem = nlrom.AffineProblem(
        inner(u, v) * dx, p * inner(field, v) * dx, parameters=[p], outputs=outputs
    )
    exact = 1.5 * (points[:, :2] @ [2, 3] + 1.5**2 * points[:, 0] * 2)
    np.testing.assert_allclose(nlrom.reduce(problem).solve(1.5).outputs["stress"], exact, 1e-10)


def test_points_that_differ_in_the_tenth_digit_are_told_apart():
    """FFCx's cache knows the points of an expression by eight digits only."""
    msh, _, u, v = problems.square(2)
    p = nlrom.Parameter(msh, "p", 1, 2)
    x = ufl.SpatialCoordinate(msh)
    outputs = {str(i): nlrom.point_value(v, [(0.3 + i * 1e-10, 0.1)]) for i in (0, 1)}
    problem = nlrom.AffineProblem(u * v * dx, p * x[0] * v * dx, parameters=[p], outputs=outputs)
    first, second = nlrom.reduce(problem).solve(1.0).outputs.values()
    assert second - first == pytest.approx(1e-10, 1e-4)


def test_far_from_the_origin_a_point_is_taken_in_the_cell_that_holds_it():
    """Both cells hold the outer points up to rounding. The vertex goes to the first cell."""
    msh = mesh.create_interval(COMM, 8, [5e6, 5e6 + 1])
    V = fem.functionspace(msh, ("DG", 0))
    p = nlrom.Parameter(msh, "p", 1, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    outputs = {"sides": nlrom.point_value(v, 5e6 + 0.5 + np.array([-1, 0, 1]) * 2.0**-25)}
    L = p * (x[0] - 5e6) * v * dx
    model = nlrom.reduce(nlrom.AffineProblem(u * v * dx, L, parameters=[p], outputs=outputs))
    np.testing.assert_allclose(model.solve(1).outputs["sides"], np.array([7, 7, 9]) / 16, 1e-7)


def test_a_bad_point_value_is_refused():
    arguments = problems.reaction(4)
    (k,) = arguments["parameters"]
    v, u = arguments["a"][1].arguments()
    msh = v.ufl_function_space().mesh
    rule = basix.ufl.quadrature_element("triangle", degree=2)
    for expression, points, message in [
        (u, (0.5, 0.5), "must hold the test function"),
        (grad(v), (0.5, 0.5), "such as v.0."),
        (v, (0.5, 0.5, 0.5), r"points has the shape \(3,\)"),
        (v, np.empty((0, 2)), "points has the shape"),
        (v, (0.5, np.nan), "finite"),
        (fem.Function(fem.functionspace(msh, rule)) * v, (0.5, 0.5), "quadrature element"),
        (ufl.Dn(v), (1, 0.5), "normal by its components"),
        (v, (0.5, k), "cannot depend on a parameter"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            nlrom.point_value(expression, points)


def test_a_bad_output_of_point_values_is_named():
    arguments = problems.reaction(4)
    (k,) = arguments["parameters"]
    (v,) = arguments["L"][0].arguments()
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    for terms, message in [
        (
            nlrom.point_value(v, [(0.5, 0.5), (1.000001, 0.25)]),
            r"\(1.000001, 0.25\) \(row 1.*outside",
        ),
        (nlrom.point_value(v, POINTS) + v * dx, "must be point values"),
        ([nlrom.point_value(v, POINTS), nlrom.point_value(v, POINTS[:2])], r"\[2, 6\] points"),
        (nlrom.point_value(ufl.sin(k * x[0]) * v, (0.5, 0.5)), "cannot be separated"),
    ]:
        with pytest.raises(ValueError, match=rf"outputs\['s'\].*{message}"):
            nlrom.AffineProblem(**arguments, outputs={"s": terms})
