"""Flow into a heated channel of variable length, with the parameters inside the form.

    -diffusivity lap u + y (1 - y) du/dx = 0  in (0, 1 + length) x (0, 1),

with u = 0 on the inlet and on the walls up to x = 1, u = wall on the walls beyond, and a free
outlet. No affine decomposition, inner product or coercivity bound is written down.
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
parser.add_argument("--cells", type=int, default=100, help="across the channel")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * options.cells, options.cells])
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
length = nlrom.Parameter(msh, "length", 0.1, 10)
diffusivity = nlrom.Parameter(msh, "diffusivity", 0.01, 10)
wall = nlrom.Parameter(msh, "wall", 0.5, 1.5)

# The mesh stays (0, 2) x (0, 1). F is the gradient of the map that stretches its right half.
x, y = ufl.SpatialCoordinate(msh)
F = ufl.as_matrix([[ufl.conditional(x < 1, 1, length), 0], [0, 1]])
grad_u, grad_v = (ufl.inv(F).T * ufl.grad(w) for w in (u, v))
velocity = ufl.as_vector([y * (1 - y), 0])
a = (diffusivity * ufl.dot(grad_u, grad_v) + ufl.dot(velocity, grad_u) * v) * ufl.det(F) * ufl.dx

# A pair (theta, bc) has the data of bc times theta. The later condition holds at x = 1.
cold = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
hot = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1] * (1 - x[1]), 0) & (x[0] > 1 - 1e-9))
bcs = [fem.dirichletbc(0.0, cold, V), (wall, fem.dirichletbc(1.0, hot, V))]

outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 2))
ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, outlet, 1))
problem = nlrom.AffineProblem(
    a, [], bcs, parameters=[length, diffusivity, wall], outputs={"outlet": v * ds(1)}
)
model = nlrom.reduce(problem, rtol=1e-3)

values = np.random.default_rng(1).uniform([0.1, 0.01, 0.5], [10, 10, 1.5], (10, 3))
check = nlrom.validate(problem, model, values)
say(problem, model, check, sep="\n")

solution = model.solve({"length": 3, "diffusivity": [0.01, 0.1, 1], "wall": 1})
say(f"Outlet temperatures: {solution.outputs['outlet']} +- {solution.output_bounds['outlet']}")
titles = [f"diffusivity {d}" for d in (0.01, 0.1, 1)]
nlrom.plot.fields(model.reconstruct(solution), options.output / "graetz_channel.png", titles=titles)
