"""A wave that a dense block scatters. This needs DOLFINx's complex build.

    -lap u - k^2 n u = exp(-200 ((x - 0.2)^2 + (y - 0.4)^2))  in the unit square,

with du/dn = i k u on the boundary, for k in [5, 15]. The index n is in [1, 2] in the block, and one
outside. The problem is not coercive, so it needs a norm, and `reduce` proves its inf-sup constant.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import ds, dx, grad, inner

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=32, help="along each side, a multiple of 4")
parser.add_argument("--highest", type=float, default=15, help="wave number")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

msh = mesh.create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
V = fem.functionspace(msh, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(msh)
k, n = nlrom.Parameter(msh, "k", 5, options.highest), nlrom.Parameter(msh, "n", 1, 2)
index = ufl.conditional(ufl.And(abs(x - 0.625) < 0.125, abs(y - 0.5) < 0.25), n, 1)

problem = nlrom.AffineProblem(
    (inner(grad(u), grad(v)) - k**2 * index * inner(u, v)) * dx - 1j * k * inner(u, v) * ds,
    inner(ufl.exp(-200 * ((x - 0.2) ** 2 + (y - 0.4) ** 2)), v) * dx,
    parameters=[k, n],
    inner_product=(inner(grad(u), grad(v)) + 100 * inner(u, v)) * dx,
    outputs={"microphones": nlrom.point_value(v, [(0.9, 0.2), (0.9, 0.5), (0.9, 0.8)])},
)
start = time.perf_counter()
model = nlrom.reduce(problem, rtol=1e-4)
say(f"reduce: {time.perf_counter() - start:.1f} s\n{model}")
options.output.mkdir(parents=True, exist_ok=True)
model.save(options.output / "scatterer.nlrom")

check = nlrom.validate(
    problem, model, np.random.default_rng(1).uniform([5, 1], [k.upper, 2], (5, 2))
)
solution = model.solve({"k": k.upper, "n": 1.8})
say(check)
for value, bound in zip(solution.outputs["microphones"], solution.output_bounds["microphones"]):
    say(f"A microphone reads {value:.4e} +- {bound:.0e}")
nlrom.plot.fields(model.reconstruct(solution), options.output / "scatterer.png", titles=["u"])
