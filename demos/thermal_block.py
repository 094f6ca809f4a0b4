"""The thermal block in one call: a square whose blocks each have their own conductivity.

    -div(k grad u) = 1  in the unit square,     u = 0  on its boundary,

where k is a parameter in [0.1, 1] on each block.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=200, help="along each side")
parser.add_argument("--blocks", type=int, default=2, help="along each side")
parser.add_argument("--rtol", type=float, default=1e-5)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

# The mesh, with each cell tagged by its block, counted by rows from the bottom left.
msh = mesh.create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
column, row = (mesh.compute_midpoints(msh, 2, cells)[:, :2] * options.blocks).astype(np.int32).T
tags = mesh.meshtags(msh, 2, cells, row * options.blocks + column)
dx = ufl.Measure("dx", msh, subdomain_data=tags)

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

# The operator as pairs of a parameter and a form. The norm and the coercivity are left out.
k = [nlrom.Parameter(msh, f"k{i}", 0.1, 1.0) for i in range(options.blocks**2)]
a = [(k[i], ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i)) for i in range(len(k))]
problem = nlrom.AffineProblem(a, [v * dx], [bc], parameters=k)
say(problem)

start = time.perf_counter()
model = nlrom.reduce(problem, options.rtol)
say(f"reduce: {time.perf_counter() - start:.1f} s\n{model}")
options.output.mkdir(parents=True, exist_ok=True)
model.save(options.output / "thermal_block.nlrom")

# A batch of queries. Each answer has its own bound, and five are held against full-order solves.
values = np.random.default_rng(1).uniform(0.1, 1.0, (10_000, len(k)))
start = time.perf_counter()
worst = model.solve(values).relative_error_bound.max()
each = (time.perf_counter() - start) / len(values)
say(f"{len(values)} queries, {1e6 * each:.0f} us each: relative bounds up to {worst:.1e}")
check = nlrom.validate(problem, model, values[:5])
say(check)

picture = options.output / "thermal_block.png"
titles = ["k = " + ", ".join(f"{k:.2f}" for k in row[:4]) for row in values[:3]]
nlrom.plot.fields(model.reconstruct(model.solve(values[:3])), picture, titles=titles)
say(f"Wrote {picture} and the model beside it\n")
