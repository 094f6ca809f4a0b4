"""A plume in a wind that turns full circle: a solution that moves with its parameters.

    -d lap u + (cos t, sin t) . grad u = exp(-100 ((x - 1/2)^2 + (y - 1/2)^2))  in the unit square,

with u = 0 on the boundary, for t in [0, 2 pi] and d in [0.005, 0.1]. No small linear space holds
all these plumes. So `reduce` cuts the parameter box into patches, and those into charts.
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
parser.add_argument("--cells", type=int, default=100, help="along each side")
parser.add_argument("--rtol", type=float, default=1e-4)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

msh = mesh.create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

t, d = nlrom.Parameter(msh, "t", 0, 2 * np.pi), nlrom.Parameter(msh, "d", 0.005, 0.1)
x, y = ufl.SpatialCoordinate(msh)
wind = ufl.as_vector([ufl.cos(t), ufl.sin(t)])
a = (d * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * v) * ufl.dx
L = ufl.exp(-100 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * v * ufl.dx
problem = nlrom.AffineProblem(a, L, [bc], parameters=[t, d])

start = time.perf_counter()
model = nlrom.reduce(problem, options.rtol)
say(f"reduce: {time.perf_counter() - start:.1f} s\n{model}")
options.output.mkdir(parents=True, exist_ok=True)
model.save(options.output / "turning_wind.nlrom")

# Each query finds its chart in a tree, and solves a system of that chart's size.
rng = np.random.default_rng(1)
values = {"t": rng.uniform(0, 2 * np.pi, 100_000), "d": 0.005 * 20 ** rng.random(100_000)}
start = time.perf_counter()
worst = model.solve(values).relative_error_bound.max()
say(f"{10 * (time.perf_counter() - start):.2f} us a query, relative bounds up to {worst:.1e}")
shown = [[0.4, 0.005], [2.2, 0.01], [4.5, 0.05]]
check = nlrom.validate(problem, model, shown)
say(check)

nlrom.plot.charts(model, options.output / "turning_wind_charts.png")
titles = [f"t = {t}, d = {d}" for t, d in shown]
fields = model.reconstruct(model.solve(shown))
nlrom.plot.fields(fields, options.output / "turning_wind.png", titles=titles)
