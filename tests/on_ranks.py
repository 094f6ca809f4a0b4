"""Prints results that must not depend on the number of ranks. Run by test_ranks.py."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import compressed_plate
import dolfinx_nlrom as nlrom
import problems
from common import condition, elasticity

COMM = MPI.COMM_WORLD
path, results = Path(sys.argv[1]), {}

problem = nlrom.AffineProblem(**problems.vortices(16))
basis = nlrom.eigenbasis(problem, 30)
model = nlrom.train(nlrom.project(problem, basis), 8, np.linspace(-4, -2, 101))
solution = model.solve([-3.9, -2.2])
results["eigenvalues"] = basis.eigenvalues
results["train"] = [*solution.coefficients.ravel(), *solution.error_bound]
results["pod"] = nlrom.pod_basis(problem, [-4, -3.5, -3, -2.5, -2]).singular_values

model = nlrom.reduce(nlrom.AffineProblem(**problems.rich()), 1e-3)
solution = model.solve([0.3, 0.6])
results["reduce"] = [*solution.coefficients, solution.error_bound, *solution.outputs.values()]

# Points on the vertices and edges that ranks share, where the slope jumps; a square; a constraint.
arguments = problems.rich(6)
(k, t), (v, u) = arguments["parameters"], arguments["a"][1].arguments()
points = np.stack(np.meshgrid(*[np.linspace(0, 1, 13)] * 2), axis=-1).reshape(-1, 2)
arguments["L"].append(nlrom.point_value(v, (0.5, 0.5)))
arguments["outputs"] = {
    "slopes": nlrom.point_value(v + k * ufl.grad(v)[0], points),
    "probe": nlrom.point_value(v, (0.5, 0.25)),
    "square": u * v * ufl.dx,
}
model = nlrom.reduce(nlrom.AffineProblem(**arguments, constraint=t < k), 1e-3)
solution = model.solve([0.7, 0.6])
results["outputs"] = np.hstack([*solution.outputs.values(), *solution.output_bounds.values()])
grid = nlrom.plot.grid(model, solution)
results["grid"] = grid["u"][np.lexsort(grid.points.T.round(8))]

# A P2 vector space on a Gmsh mesh. The first run saves the model, and all runs load it.
msh = compressed_plate.create_mesh(coarsening=15)
V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
if not path.exists():
    u, v, nu = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "nu", 0, 0.4)
    bcs = [(1 + nu, condition(V, [0.1, 0.2], problems.left))]
    elastic = nlrom.AffineProblem(
        elasticity(u, v, nu) * ufl.dx, v[1] * ufl.dx, bcs, parameters=[nu]
    )
    nlrom.reduce(elastic, 1e-4).save(path)
loaded = nlrom.load(path, V)
assert path.exists() and loaded.lifting_dim > 1
field = loaded.reconstruct(loaded.solve(0.3)).x.array.reshape(-1, 2)
table = np.hstack([V.tabulate_dof_coordinates().round(8), field])[: V.dofmap.index_map.size_local]
table = np.vstack(COMM.allgather(table))
results["field"] = table[np.lexsort(table.T[:2])][:, 3:].ravel()

if COMM.rank == 0:
    print(json.dumps({name: list(map(float, values)) for name, values in results.items()}))
