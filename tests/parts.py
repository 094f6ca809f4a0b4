"""Three-dimensional parts, which the benchmarks take at real sizes and the tests on coarse meshes.

Each function returns the arguments of a problem, on a box of tetrahedra with ``cells`` along the
axes.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner, sym

import dolfinx_nlrom as nlrom
from common import boundary_measure, condition, everywhere

PACKAGE_SIZE = (12e-3, 12e-3, 3e-3)


def _box(size, cells, comm):
    return mesh.create_box(comm, [np.zeros(3), np.array(size, dtype=float)], list(cells))


def _region_measure(msh, tag_of_midpoint):
    """``dx`` in which a cell has the tag ``tag_of_midpoint(x, y, z)``."""
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    tags = tag_of_midpoint(*mesh.compute_midpoints(msh, 3, cells).T).astype(np.int32)
    return ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 3, cells, tags))


def _boundary_facets(msh):
    """The facets of the boundary, and their midpoints (3, facets)."""
    facets = np.sort(mesh.locate_entities_boundary(msh, 2, everywhere))
    return facets, mesh.compute_midpoints(msh, 2, facets).T


def _wall_measure(msh, tag_of_midpoint):
    """``ds`` in which a facet has the tag ``tag_of_midpoint(x, y, z)``."""
    facets, midpoints = _boundary_facets(msh)
    tags = tag_of_midpoint(*midpoints).astype(np.int32)
    return ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, facets, tags))


def package(cells=(72, 72, 18), comm=MPI.COMM_WORLD, in_time=False):
    """Heat flow in a chip package in SI units: a die in a mould, with Robin walls."""
    width, _, height = PACKAGE_SIZE
    msh = _box(PACKAGE_SIZE, cells, comm)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = _region_measure(
        msh, lambda x, y, z: (np.maximum(x, y) < width / 2) & (abs(z / height - 0.5) < 0.25 - 1e-9)
    )
    ds = _wall_measure(msh, lambda x, y, z: np.select([z > 0.999 * height, z > 1e-9], [0, 1], 2))
    films = [nlrom.Parameter(msh, name, 1, 1e4) for name in ("top", "sides", "bottom")]
    mould = nlrom.Parameter(msh, "mould", 0.5, 3)
    conduction = inner(grad(u), grad(v))
    a = 150 * conduction * dx(1) + mould * conduction * dx(0)
    a += sum(film * inner(u, v) * ds(tag) for tag, film in enumerate(films))
    heating = inner(1e7, v) * dx(1)
    arguments = dict(a=a, L=heating, parameters=[*films, mould])
    if in_time:
        power = nlrom.Input(msh, "power")
        arguments |= dict(
            m=1.6e6 * inner(u, v) * dx,
            L=power * heating,
            inputs=[power],
            times=0.2 * np.arange(101),
        )
    return arguments


def package_in_time(cells=(48, 48, 12), comm=MPI.COMM_WORLD):
    """The package in 100 steps, with its source as an input."""
    return package(cells, comm, in_time=True)


def beam(cells=(40, 10, 10), comm=MPI.COMM_WORLD):
    """A clamped beam of four elastic materials in quadratic elements, bent and twisted."""
    msh = _box((4, 1, 1), cells, comm)
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = _region_measure(msh, lambda x, y, z: np.where(x < 2, z > 0.5, 2 + (y > 0.5)))
    end = boundary_measure(msh, lambda x: np.isclose(x[0], 4))(0)
    moduli = [nlrom.Parameter(msh, name, 0.2, 5) for name in ("e1", "e2", "e3")]
    lift, twist = nlrom.Parameter(msh, "l", -1, 1), nlrom.Parameter(msh, "t", -1, 1)
    energy = inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.577 * inner(div(u), div(v))
    _, y, z = ufl.SpatialCoordinate(msh)
    traction = ufl.as_vector([0.1, -twist * (z - 0.5), lift / 10 + twist * (y - 0.5)])
    return dict(
        a=sum(modulus * energy * dx(tag) for tag, modulus in enumerate([*moduli, 1])),
        L=inner(traction, v) * end,
        bcs=[condition(V, [0, 0, 0], lambda x: np.isclose(x[0], 0))],
        parameters=[*moduli, lift, twist],
    )


def duct(cells=(16, 8, 8), comm=MPI.COMM_WORLD):
    """Stokes flow through a duct that is half blocked by a porous plug, in Taylor-Hood elements."""
    msh = _box((2, 1, 1), cells, comm)
    velocities = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    pressures = basix.ufl.element("Lagrange", "tetrahedron", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocities, pressures]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    dx = _region_measure(msh, lambda x, y, z: (abs(x - 1) < 0.5) & (y < 0.5))
    inlet = boundary_measure(msh, lambda x: np.isclose(x[0], 0))(0)
    facets, (x, _, _) = _boundary_facets(msh)
    V, _ = W.sub(0).collapse()
    dofs = fem.locate_dofs_topological((W.sub(0), V), 2, facets[abs(x - 1) < 1 - 1e-9])
    viscosity = nlrom.Parameter(msh, "viscosity", 0.5, 2)
    drag = nlrom.Parameter(msh, "drag", 1, 1000)
    a = (viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    return dict(
        a=a + drag * inner(u, v) * dx(1),
        L=inner(1.0, v[0]) * inlet,
        bcs=[fem.dirichletbc(fem.Function(V), dofs, W.sub(0))],
        parameters=[viscosity, drag],
        inner_product=(inner(grad(u), grad(v)) + inner(p, q) / 100) * dx,
    )
