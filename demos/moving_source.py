"""A Gaussian source that moves. It is not affine, so it is interpolated.

    -lap u = exp(-2 (x - a)^2 - 2 (y - b)^2)  in (-1, 1)^2,     u = 0  on the boundary,

for a and b in [-1, 1].
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=100, help="along each side")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [options.cells, options.cells])
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

# The source is written as it is. No identity separates its parameters from x and y.
x, y = ufl.SpatialCoordinate(msh)
a, b = nlrom.Parameter(msh, "a", -1, 1), nlrom.Parameter(msh, "b", -1, 1)
source = ufl.exp(-2 * (x - a) ** 2 - 2 * (y - b) ** 2)
laplacian = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = nlrom.AffineProblem(laplacian, source * v * ufl.dx, [bc], parameters=[a, b])
model = nlrom.reduce(problem, rtol=1e-3)

# The interpolation error is in the bound, but as an estimate: nothing here is certified.
check = nlrom.validate(problem, model, np.random.default_rng(1).uniform(-1, 1, (20, 2)))
say(problem, model, check, sep="\n")

places = [[-0.8, -0.8], [0, 0], [0.9, 0.2]]
fields = model.reconstruct(model.solve(places))
nlrom.plot.fields(fields, options.output / "moving_source.png", titles=[f"at {p}" for p in places])
