"""A plate whose rectangular hole changes its shape: a geometry that is mapped piece by piece.

    -lap u = 0  in (-2, 2)^2 less [-w, w] x [-h, h],

with a unit flux in at the hole, and du/dn + b u = 0 outside. The mesh has w = h = 1. Eight
triangles lie between the inner and the outer corners, and each is mapped affinely. The form is the
pull-back as it stands in a textbook: no affine term and no coercivity bound is written down.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io import gmsh as gmsh_io
from petsc4py import PETSc

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cell-size", type=float, default=0.09)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

# Corners 0 to 3 are the inner ones, and 4 to 7 the outer.
SIGNS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
CORNERS = np.vstack([SIGNS, 2 * SIGNS])
TRIANGLES = [(i, 4 + i, 4 + (i + 1) % 4) for i in range(4)]
TRIANGLES += [(i, 4 + (i + 1) % 4, (i + 1) % 4) for i in range(4)]

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    geo, lines = gmsh.model.geo, {}
    points = [geo.addPoint(x, y, 0, options.cell_size) for x, y in CORNERS]
    for tag, (a, b, c) in enumerate(TRIANGLES, 1):
        for ends in ((a, b), (b, c), (c, a)):
            if ends not in lines:
                lines[ends] = geo.addLine(points[ends[0]], points[ends[1]])
                lines[ends[::-1]] = -lines[ends]
        geo.addPlaneSurface([geo.addCurveLoop([lines[a, b], lines[b, c], lines[c, a]])], tag)
        geo.addPhysicalGroup(2, [tag], tag)
        geo.addPhysicalGroup(1, [abs(lines[b, c] if tag <= 4 else lines[c, a])], tag)
    geo.synchronize()
    gmsh.model.mesh.generate(2)
data = gmsh_io.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()

# Each triangle has one side on the boundary, which bears its tag.
msh = data.mesh
dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", msh, subdomain_data=data.facet_tags)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
w, h = nlrom.Parameter(msh, "w", 0.5, 1.5), nlrom.Parameter(msh, "h", 0.5, 1.5)
b = nlrom.Parameter(msh, "b", 0.01, 1)
moved = [ufl.as_vector([x * w, y * h]) for x, y in SIGNS.tolist()]
moved += [ufl.as_vector(corner) for corner in (2.0 * SIGNS).tolist()]

a, L = 0, 0
for tag, (i, j, k) in enumerate(TRIANGLES, 1):
    # F takes two edges of the triangle to those of its image.
    before = np.linalg.inv(np.array([CORNERS[j] - CORNERS[i], CORNERS[k] - CORNERS[i]]).T)
    F = ufl.as_tensor([moved[j] - moved[i], moved[k] - moved[i]]).T * ufl.as_matrix(before.tolist())
    grad_u, grad_v = (ufl.inv(F).T * ufl.grad(f) for f in (u, v))
    a += ufl.dot(grad_u, grad_v) * ufl.det(F) * dx(tag)
    # Nanson's formula gives the change of length on the boundary.
    stretch = ufl.sqrt(ufl.dot(ufl.cofac(F) * n, ufl.cofac(F) * n))
    if tag <= 4:
        a += b * u * v * stretch * ds(tag)
    else:
        L += v * stretch * ds(tag)

problem = nlrom.AffineProblem(a, L, parameters=[w, h, b])
model = nlrom.reduce(problem, rtol=1e-4)
values = np.random.default_rng(1).uniform([0.5, 0.5, 0.01], [1.5, 1.5, 1], (10, 3))
check = nlrom.validate(problem, model, values)
say(problem, model, check, sep="\n")


def move(x, width, height):
    """The images of the points x (n, 3) of the mesh."""
    targets, images = np.vstack([SIGNS * [width, height], 2 * SIGNS]), x.copy()
    for corners in map(list, TRIANGLES):
        shares = np.linalg.solve(
            np.vstack([CORNERS[corners].T, np.ones(3)]), [*x.T[:2], 1 + x.T[2]]
        )
        inside = (shares > -1e-12).all(axis=0)
        images[inside, :2] = shares.T[inside] @ targets[corners]
    return images


# The dofs of a solution are those on the moved mesh, so move it for the picture.
field = model.reconstruct(model.solve({"w": 1.4, "h": 0.6, "b": 0.5}))
msh.geometry.x[:] = move(msh.geometry.x, 1.4, 0.6)
nlrom.plot.fields(field, options.output / "hole.png", titles=["w = 1.4, h = 0.6, b = 0.5"])
