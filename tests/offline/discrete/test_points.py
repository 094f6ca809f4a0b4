"""Sources and probes at points, against DOLFINx's own evaluation and closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition, random_values
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.solvers.factor import Factor
from reference import Reference

COMM = MPI.COMM_WORLD
# Inside a cell, on an edge, on a vertex, on the outer boundary, in a corner, and next to a vertex.
POINTS = np.array([(0.31, 0.47), (0.5, 0.43), (0.5, 0.5), (1, 0.37), (1, 0), (0.3 + 2e-8, 0.6)])


def evaluated(V, dofs, points):
    """The values (m, components) of a continuous field, by `Function.eval`."""
    u, msh = fem.Function(V), V.mesh
    u.x.array[:] = dofs
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    owned = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    found = []
    for point in points:
        distances = geometry.squared_distance(
            msh, msh.topology.dim, owned, np.tile(point, (len(owned), 1))
        )
        own = distances.min(), u.eval(point, owned[[distances.argmin()]])
        found.append(min(COMM.allgather(own), key=lambda pair: pair[0])[1])
    return np.array(found)


@pytest.fixture(scope="module")
def sensed():
    arguments = problems.rich()
    (k, t), v = arguments["parameters"], arguments["L"][0][1].arguments()[0]
    outputs = {
        "sensors": nlrom.point_value(v, POINTS),
        "probe": nlrom.point_value(v, POINTS[0]),
        "drops": [(k, nlrom.point_value(v, POINTS)), -t * nlrom.point_value(v, POINTS[0])],
        "mean": v * dx,
    }
    return Reference(**arguments), nlrom.AffineProblem(**arguments | {"outputs": outputs})


@pytest.mark.parametrize("kind", ["linear", "charts", "manifold"])
def test_row_41_probes_and_sensors_are_within_their_bounds(sensed, kind, folder):
    reference, problem = sensed
    blocks = nlrom.project(problem, nlrom.residual_basis(problem, 1e-5), dual_rtol=1e-3)
    model = {
        "linear": lambda: nlrom.reduce(problem, 1e-3, linear=True),
        "charts": lambda: nlrom.train(blocks, 5, chart_rtol=1e-3),
        "manifold": lambda: nlrom.reduce(problem, 1e-2, latent_dim=5),
    }[kind]()
    assert (model.charts > 1) == (kind == "charts")
    values = random_values(model, 6)
    solution = model.solve(values)
    assert list(solution.outputs) == ["sensors", "probe", "drops", "mean"]
    for j, (k, t) in enumerate(values):
        exact = evaluated(problem.V, reference.solve([k, t]), POINTS)[:, 0]
        for name, truth in dict(
            sensors=exact, probe=exact[0], drops=k * exact - t * exact[0]
        ).items():
            assert (abs(solution.outputs[name][j] - truth) <= solution.output_bounds[name][j]).all()
    assert (solution.output_bounds["sensors"] < 2 * solution.error_bound[:, None]).all()
    assert np.median(solution.output_bounds["probe"] / solution.error_bound) < 0.01

    one = model.solve(values[0])
    assert one.outputs["drops"].shape == (6,) and one.output_gradients["drops"].shape == (6, 2)
    ahead, behind = (model.solve(values[0] + h * np.eye(2)).outputs["drops"] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(one.output_gradients["drops"], (ahead - behind).T / 2e-5, 0, 1e-5)
    check = nlrom.validate(problem, model, values[:2])
    assert (check.output_errors["drops"] <= check.output_bounds["drops"]).all()
    model.save(folder / "m.nlrom")
    again = nlrom.load(folder / "m.nlrom").solve(values)
    np.testing.assert_array_equal(again.output_bounds["drops"], solution.output_bounds["drops"])
    np.testing.assert_array_equal(again.outputs["drops"], solution.outputs["drops"])
    with pytest.raises(ValueError, match="'sensors' is an array"):
        model.objective("sensors")


@pytest.mark.parametrize("solver", ["inverse", "solves", "iterative"])
def test_the_dual_norms_of_sensors_against_a_dense_inverse(solver, monkeypatch):
    if solver == "solves":
        monkeypatch.setattr(Factor, "inverse_at", lambda *_: None)
    arguments = problems.reaction(10)
    v = arguments["L"][0].arguments()[0]
    options = {"pc_type": "jacobi"} if solver == "iterative" else None
    outputs = {"slopes": nlrom.point_value(v + grad(v)[0], POINTS)}
    discrete = discretisation_of(
        nlrom.AffineProblem(**arguments, outputs=outputs, petsc_options=options)
    )
    rows = discrete.outputs["slopes"].sensor_rows[0][:, discrete.dofs.free]
    with nlrom.offline.discrete.parallel.stage(discrete.comm):
        found = discrete.product.sparse_dual_norms(rows)
    dense, M = (
        np.hstack(COMM.allgather(rows.toarray())),
        Reference(**arguments).on_free(arguments["inner_product"]),
    )
    exact = np.sqrt(np.sum(dense.T * np.linalg.solve(M, dense.T), axis=0))
    assert (exact <= found).all() and (found <= 1.01 * exact).all()


@pytest.mark.parametrize(("length", "place"), [(1, 0.5), (1, 0.3), (1e-7, 0.5)])
def test_row_41_a_point_source_counts_once(length, place):
    """Linear elements give Green's function exactly at their nodes. One of them is shared."""
    msh = mesh.create_interval(COMM, 8, [0, length])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "k", 1, 2)
    walls = condition(V, 0, lambda x: abs(x[0] / length - 0.5) > 0.49)
    L = [(k**2, nlrom.point_value(v, place * length))]
    outputs = {"nodes": nlrom.point_value(v, length * np.array([0.5, 0.75]))}
    problem = nlrom.AffineProblem(
        k * u.dx(0) * v.dx(0) * dx, L, [walls], parameters=[k], outputs=outputs
    )
    found = nlrom.reduce(problem, 1e-6).solve(1.5).outputs["nodes"]
    np.testing.assert_allclose(found, 1.5 * length * place * np.array([0.5, 0.25]), 1e-12)


@pytest.mark.parametrize(
    ("cell", "family"), [("quadrilateral", "mixed"), ("tetrahedron", "N1curl"), ("triangle", "P")]
)
def test_components_and_derivatives_on_any_element(cell, family):
    """The solution is the projection of a linear field, which each space holds."""
    kind, dim = mesh.CellType[cell], 2 + (cell == "tetrahedron")
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(COMM, *[2] * dim, kind)
    msh.geometry.x[:, 0] *= 1 + 0.3 * msh.geometry.x[:, 1]
    element = {
        "mixed": lambda: basix.ufl.mixed_element([basix.ufl.element("Q", cell, d) for d in (2, 1)]),
        "N1curl": lambda: ("N1curl", 2),
        "P": lambda: ("P", 3, (2,)),
    }[family]()
    V = fem.functionspace(msh, element)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    p, points = nlrom.Parameter(msh, "p", 1, 2), np.random.default_rng(0).random((5, dim))
    field = ufl.as_vector([x[1], 2 * x[0] + 3 * x[1], 1][:dim])
    outputs = {"stress": nlrom.point_value(v[1] + p**2 * x[0] * grad(v)[1, 0], points)}
    problem = nlrom.AffineProblem(
        inner(u, v) * dx, p * inner(field, v) * dx, parameters=[p], outputs=outputs
    )
    exact = 1.5 * (points[:, :2] @ [2, 3] + 1.5**2 * points[:, 0] * 2)
    np.testing.assert_allclose(nlrom.reduce(problem).solve(1.5).outputs["stress"], exact, 1e-10)


def test_points_that_differ_in_the_tenth_digit_are_told_apart():
    _, _, u, v = problems.square(2)
    msh = v.ufl_function_space().mesh
    p, x = nlrom.Parameter(msh, "p", 1, 2), ufl.SpatialCoordinate(msh)
    outputs = {str(i): nlrom.point_value(v, [(0.3 + i * 1e-10, 0.1)]) for i in (0, 1)}
    problem = nlrom.AffineProblem(u * v * dx, p * x[0] * v * dx, parameters=[p], outputs=outputs)
    first, second = nlrom.reduce(problem).solve(1.0).outputs.values()
    assert second - first == pytest.approx(1e-10, 1e-4)


def test_far_from_the_origin_a_point_is_taken_in_the_cell_that_holds_it():
    msh = mesh.create_interval(COMM, 8, [5e6, 5e6 + 1])
    V, p = fem.functionspace(msh, ("DG", 0)), nlrom.Parameter(msh, "p", 1, 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    outputs = {"sides": nlrom.point_value(v, 5e6 + 0.5 + np.array([-1, 0, 1]) * 2.0**-25)}
    L = p * (x[0] - 5e6) * v * dx
    model = nlrom.reduce(nlrom.AffineProblem(u * v * dx, L, parameters=[p], outputs=outputs))
    np.testing.assert_allclose(model.solve(1).outputs["sides"], np.array([7, 7, 9]) / 16, 1e-7)


def test_bad_points_are_named():
    arguments = problems.reaction(4)
    (k,), (v, u) = arguments["parameters"], arguments["a"][1].arguments()
    msh, rule = v.ufl_function_space().mesh, basix.ufl.quadrature_element("triangle", degree=2)
    x = ufl.SpatialCoordinate(msh)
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
