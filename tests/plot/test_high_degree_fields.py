"""Fields of degree three and more are right between the nodes too, as VTK interpolates them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.plot import surfaces
from processes import ROOT

pytestmark = pytest.mark.slow

COMM = MPI.COMM_WORLD
EQUISPACED, LEGENDRE = basix.LagrangeVariant.equispaced, basix.LagrangeVariant.legendre


def polynomial(x, degree):
    return (x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree


def unit_mesh(cell):
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return create(COMM, 2) if dim == 1 else create(COMM, *[2] * dim, kind)


def projection(V, degree):
    """The arguments of a problem whose solution is p times the `polynomial`, which ``V`` holds."""
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(V.mesh, "p", 1, 2)
    field = polynomial([*ufl.SpatialCoordinate(V.mesh), 0, 0], degree)
    return dict(a=u * v * ufl.dx, L=p * field * v * ufl.dx, parameters=[p])


def assert_exact_between_nodes(grid, degree):
    """VTK's own interpolation gives the `polynomial` at a point inside each cell."""
    for index in range(grid.n_cells):
        nodes = grid.get_cell(index).point_ids
        weights = np.empty(len(nodes))
        grid.GetCell(index).InterpolateFunctions([0.21, 0.13, 0.37], weights)
        exact = polynomial(weights @ grid.points[nodes], degree)
        assert weights @ grid["u"][nodes] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("element", [("P", 3), ("P", 4), ("DG", 5)])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_the_surface_of_a_function(cell, element):
    u = fem.Function(fem.functionspace(unit_mesh(cell), element))
    u.interpolate(lambda x: polynomial(x, element[1]))
    (surface,) = surfaces.component_surfaces(u)
    if COMM.rank == 0:
        x = np.array(surface.points.T)
        if cell == "interval":  # It shows a graph, whose height is no coordinate.
            x[1] = 0
        np.testing.assert_allclose(surface["values"], polynomial(x, element[1]), atol=1e-5)


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.element("P", "tetrahedron", 3),
        basix.ufl.element("P", "triangle", 3, EQUISPACED),
        basix.ufl.element("DG", "quadrilateral", 3, LEGENDRE),
    ],
    ids=["default", "equispaced", "interpolated"],
)
def test_grids_and_the_explorer_from_memory_and_from_a_file(folder, element):
    """Cubic fields are exact, whichever nodes or moments their element has."""
    V = fem.functionspace(unit_mesh(element.cell_type.name), element)
    model = nlrom.reduce(nlrom.AffineProblem(**projection(V, 3)))
    model.save(folder / "a.nlrom")
    for source in (model, nlrom.load(folder / "a.nlrom")):
        assert_exact_between_nodes(nlrom.plot.grid(source, source.solve(1)), 3)
    explorer = nlrom.plot.explore(model, at={"p": 1}, show=False)
    if COMM.rank == 0:
        actor = next(a for a in explorer.plotter.actors.values() if hasattr(a, "mapper"))
        surface = actor.mapper.dataset
        np.testing.assert_allclose(surface["u"], polynomial(surface.points.T, 3), atol=1e-5)
        explorer.plotter.close()


@pytest.mark.serial
def test_the_series_of_a_released_file(tmp_path):
    """The state is the cubic at all times. The file's name has characters that XML must escape."""
    model = nlrom.load(ROOT / "tests" / "fixtures" / "version2-cubic.nlrom")
    solution = model.solve(1)
    reader = pyvista.get_reader(nlrom.plot.series(model, solution, tmp_path / 'a&b<"\u03ba.pvd'))
    reader.set_active_time_point(2)
    assert_exact_between_nodes(reader.read()[0], 3)
    with pytest.raises(ValueError, match="control character"):
        nlrom.plot.series(model, solution, tmp_path / "a\x1b.pvd")


def test_a_macro_element_is_right_at_the_points_of_its_grid(folder):
    """The field has a kink inside cells, so its points must not be moved like a polynomial's."""
    V = fem.functionspace(unit_mesh("triangle"), ("iso", 2))
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(V.mesh, "p", 1, 2)
    kinked = fem.Function(V)
    kinked.interpolate(lambda x: abs(x[0] - 0.25))
    problem = nlrom.AffineProblem(u * v * ufl.dx, p * kinked * v * ufl.dx, parameters=[p])
    model = nlrom.reduce(problem)
    model.save(folder / "a.nlrom")
    for source in (model, nlrom.load(folder / "a.nlrom")):
        grid = nlrom.plot.grid(source, source.solve(1))
        np.testing.assert_allclose(grid["u"], abs(grid.points[:, 0] - 0.25), atol=1e-9)
        np.testing.assert_allclose(8 * grid.points, np.round(8 * grid.points), atol=1e-9)


def test_a_surface_far_from_the_origin_keeps_its_shape():
    msh = mesh.create_rectangle(COMM, [[5e6, 0], [5e6 + 1, 1]], [2, 2])
    u = fem.Function(fem.functionspace(msh, ("P", 3)))
    u.interpolate(lambda x: x[0] - 5e6)
    (surface,) = surfaces.component_surfaces(u)
    if COMM.rank == 0:
        np.testing.assert_allclose(surface["values"], surface.points[:, 0] - 5e6, atol=1e-6)


def test_cubic_prisms_are_refused_and_quadratic_ones_are_drawn(folder):
    msh = unit_mesh("prism")
    cubic, quadratic = (fem.Function(fem.functionspace(msh, ("DG", degree))) for degree in (3, 2))
    cubic.interpolate(lambda x: polynomial(x, 2))
    with pytest.raises(ValueError, match="degree two only. Interpolate"):
        nlrom.plot.fields(cubic, folder / "u.png")
    quadratic.interpolate(cubic)
    (surface,) = surfaces.component_surfaces(quadratic)
    if COMM.rank == 0:
        np.testing.assert_allclose(surface["values"], polynomial(surface.points.T, 2), atol=1e-5)
