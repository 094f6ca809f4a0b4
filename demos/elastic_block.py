"""A clamped elastic square of nine materials under three tractions: eleven parameters.

    -div sigma(u) = 0  in the unit square, in plane strain with the Poisson ratio 0.3,

with u = 0 on the left, and a horizontal traction in [-1, 1] on each third of the right. Young's
modulus is a parameter in [1, 100] on eight of the 3 x 3 blocks, and 1 on the last.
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
parser.add_argument("--cells", type=int, default=90, help="along each side: a multiple of 3")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

# Cells are tagged by their block, and the facets on the right by their third.
msh = mesh.create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
column, row = (3 * mesh.compute_midpoints(msh, 2, cells)[:, :2]).astype(np.int32).T
dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, cells, 3 * row + column))
right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
third = (3 * mesh.compute_midpoints(msh, 1, right)[:, 1]).astype(np.int32)
ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, right, third))

V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)

# sigma(u) : grad(v) for a unit modulus.
poisson = 0.3
shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
energy = (shear + poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)) / (1 + poisson)

moduli = [nlrom.Parameter(msh, f"E{i}", 1, 100) for i in range(8)]
tractions = [nlrom.Parameter(msh, f"t{i}", -1, 1) for i in range(3)]
a = [(E, energy * dx(i)) for i, E in enumerate([*moduli, 1])]
L = [(t, v[0] * ds(i)) for i, t in enumerate(tractions)]
problem = nlrom.AffineProblem(a, L, [bc], parameters=moduli + tractions)
model = nlrom.reduce(problem, rtol=1e-3)

lower, upper = np.transpose(list(model.parameters.values()))
values = np.random.default_rng(1).uniform(lower, upper, (10, 11))
check = nlrom.validate(problem, model, values)
say(problem, model, check, sep="\n")
nlrom.plot.fields(model.reconstruct(model.solve(values[:3])), options.output / "elastic_block.png")
