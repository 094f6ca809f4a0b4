"""Points are found in curved and distorted cells, at any size and distance from the origin."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.discrete.probes.location import locate

pytestmark = pytest.mark.slow

COMM = MPI.COMM_WORLD


def images(msh, X):
    """Return the images of the reference points ``X`` in all cells, by DOLFINx's own map."""
    owned = msh.geometry.dofmaps[0][: msh.topology.index_map(msh.topology.dim).size_local]
    x = msh.geometry.x[:, : msh.geometry.dim]
    cmap = msh.geometry.cmaps[0]
    return np.vstack(COMM.allreduce([cmap.push_forward(X, x[nodes]) for nodes in owned]))


def second_order_disk():
    """Return Gmsh's mesh of the unit disk, with quadrilaterals of the degree two."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        disk = gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [disk], 1)
        options = dict(RecombineAll=1, RecombinationAlgorithm=3, MeshSizeMax=0.35, ElementOrder=2)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        return model_to_mesh(gmsh.model, COMM, 0, gdim=2).mesh
    finally:
        gmsh.finalize()


def test_probes_at_the_cell_centres_of_a_second_order_disk():
    """The solution is the projection of x + 2 y, which the space holds."""
    msh = second_order_disk()
    V = fem.functionspace(msh, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p = nlrom.Parameter(msh, "p", 1, 2)
    centres = images(msh, np.array([[0.5, 0.5]]))
    dx = ufl.dx(degree=6)
    outputs = {"probes": nlrom.point_value(v, centres)}
    L = p * (x[0] + 2 * x[1]) * v * dx
    model = nlrom.reduce(nlrom.AffineProblem(u * v * dx, L, parameters=[p], outputs=outputs))
    np.testing.assert_allclose(model.solve(1).outputs["probes"], centres @ [1, 2], atol=1e-10)


def flat_corner(X):
    """Opens the corner at the origin to 180 degrees, so that the Jacobian is singular there."""
    x = X.copy()
    x[:, 0] = X[:, 0] - X[:, 1]
    x[:, 1] = X[:, 0] * X[:, 1] + 0.1 * (X[:, 0] + X[:, 1]) ** 2
    return x


def bent(X):
    """A banana that is five times as deep as it is thick."""
    x = X.copy()
    x[:, 1] = 0.2 * X[:, 1] + 4 * (X[:, 0] - 0.3) ** 2
    return x


def thin(X):
    """A bent and turned layer with the aspect ratio 1000."""
    x = X.copy()
    height = 1e-3 * X[:, 1] + 0.1 * X[:, 0] ** 2
    x[:, 0] = 0.8 * X[:, 0] - 0.6 * height
    x[:, 1] = 0.6 * X[:, 0] + 0.8 * height
    return x


def shell(X):
    """A curved surface in space."""
    return np.column_stack([flat_corner(X), X[:, 0] ** 2 - X[:, 0] * X[:, 1]])


def one_cell(cell, degree, shape, size=1, offset=0):
    """Return a mesh of one cell: the image of the reference cell under ``shape``.

    It is moved by ``offset``, and then scaled by ``size``. All ranks but one have no cell.
    """
    scalar = basix.ufl.element("P", cell, degree, basix.LagrangeVariant.equispaced)
    x = size * (shape(scalar.basix_element.points) + offset)
    keep = slice(None) if COMM.rank == 0 else slice(0)
    element = basix.ufl.blocked_element(scalar, shape=x.shape[1:])
    return mesh.create_mesh(COMM, np.arange(len(x))[None][keep], element, x[keep])


# Triples of a cell type, the degree of its map, and the map.
SHAPES = [
    (cell, degree, shape)
    for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism")
    for degree, shape in ((2, flat_corner), (2, bent), (2, thin), (3, bent))
    if (cell, degree) != ("prism", 3)  # DOLFINx cannot make that mesh.
]
SHAPES += [("quadrilateral", 1, flat_corner), ("hexahedron", 1, flat_corner)]
SHAPES += [("triangle", 2, shell), ("quadrilateral", 2, shell)]


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 5e6)])
@pytest.mark.parametrize(("cell", "degree", "shape"), SHAPES)
def test_every_point_of_a_distorted_cell_is_found(cell, degree, shape, size, offset):
    msh = one_cell(cell, degree, shape, size, offset)
    X = basix.create_lattice(msh.basix_cell(), 7, basix.LatticeType.equispaced, True)
    points = images(msh, X)
    with collective_call(COMM):
        locations = locate(msh, points, "probes")
    tolerance = size * (1e-12 + 1e-14 * offset)
    np.testing.assert_allclose(images(msh, locations.reference), points, rtol=0, atol=tolerance)
    np.testing.assert_allclose(locations.reference, X, rtol=0, atol=1e-3 if offset else 1e-6)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("cell", "shape", "point"),
    [
        ("quadrilateral", bent, [0.3, 0.2 + 1e-7]),
        ("hexahedron", bent, [0.3, 1.0, 0.5]),
        ("triangle", flat_corner, [0, -1e-7]),
        ("triangle", shell, [0, 0.0875, 1e-7]),
    ],
)
def test_a_point_beside_a_curved_cell_is_outside(cell, shape, point, size):
    msh = one_cell(cell, 2, shape, size)
    with pytest.raises(ValueError, match="outside the mesh"), collective_call(COMM):
        locate(msh, size * np.array([point]), "probes")
