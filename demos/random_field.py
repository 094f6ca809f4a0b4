"""Monte Carlo on a random conductivity of 20 modes, with a bound on the model's share of the error.

    -div(k grad u) = 1  in the unit square,     u = 0  on the boundary,
    k = 1 + sum over (i, j) of  w_ij y_ij cos(i pi x) cos(j pi y),

where each y_ij is uniform on [-1, 1], and the weights fall like 1 / (i^2 + j^2) and sum to 0.9. The
output is the mean temperature.
"""

import argparse
import itertools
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
parser.add_argument("--modes", type=int, default=20)
parser.add_argument("--draws", type=int, default=20_000)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

msh = mesh.create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

pairs = sorted(itertools.product(range(options.modes), repeat=2), key=lambda p: np.hypot(*p))
pairs = pairs[1 : options.modes + 1]
weights = 1 / np.sum(np.square(pairs), axis=1)
weights = (0.9 * weights / weights.sum()).tolist()
ys = [nlrom.Parameter(msh, f"y{i}_{j}", -1, 1) for i, j in pairs]
x = ufl.SpatialCoordinate(msh)
modes = [ufl.cos(i * np.pi * x[0]) * ufl.cos(j * np.pi * x[1]) for i, j in pairs]
k = 1 + sum(w * y * mode for w, y, mode in zip(weights, ys, modes))

a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = nlrom.AffineProblem(a, v * ufl.dx, [bc], parameters=ys, outputs={"mean": v * ufl.dx})
start = time.perf_counter()
model = nlrom.reduce(problem, rtol=1e-3)
say(f"reduce: {time.perf_counter() - start:.1f} s\n{str(model).splitlines()[0]}")

# Each sample is within its bound of the finite element value, so the mean is within their mean.
values = np.random.default_rng(0).uniform(-1, 1, (options.draws, len(ys)))
start = time.perf_counter()
batch = model.solve(values)
found, bounds = batch.outputs["mean"], batch.output_bounds["mean"]
say(
    f"{batch.certified.sum()} certified samples in {time.perf_counter() - start:.1f} s",
    f"Expected mean temperature: {found.mean():.7f}",
    f"  the model adds at most {bounds.mean():.1e}",
    f"  sampling adds {2 * found.std() / np.sqrt(len(found)):.1e}, at two standard errors",
    sep="\n",
)
check = nlrom.validate(problem, model, values[:3])
say(check)
nlrom.plot.fields(model.reconstruct(model.solve(values[:3])), options.output / "random_field.png")
