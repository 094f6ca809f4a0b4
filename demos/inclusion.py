"""A disk of another conductivity in a heated square: optimisation and Monte Carlo on an output.

    -div(kappa grad u) = 0  in (-1, 1)^2,     kappa = k in the disk of radius 1/2, and 1 outside,

with the flux q in at the bottom, u = 0 on top, and insulated sides. The output is the integral of
u over the bottom.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io import gmsh as gmsh_io
from petsc4py import PETSc
from scipy.optimize import minimize

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cell-size", type=float, default=0.015)
parser.add_argument("--draws", type=int, default=1_000_000)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

# Rank 0 meshes the square and the disk, and DOLFINx shares the mesh out.
DISK, REST = 1, 2
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    occ = gmsh.model.occ
    square, disk = occ.addRectangle(-1, -1, 0, 2, 2), occ.addDisk(0, 0, 0, 0.5, 0.5)
    parts, (_, inside) = occ.fragment([(2, square)], [(2, disk)])
    occ.synchronize()
    for part in parts:
        gmsh.model.addPhysicalGroup(2, [part[1]], DISK if part in inside else REST)
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.cell_size)
    gmsh.model.mesh.generate(2)
data = gmsh_io.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()

msh = data.mesh
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], -1))
bottom = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, facets, 1))(1)
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1)), V)

k, q = nlrom.Parameter(msh, "k", 0.1, 10), nlrom.Parameter(msh, "q", -1, 1)
energy = ufl.inner(ufl.grad(u), ufl.grad(v))
a = k * energy * dx(DISK) + energy * dx(REST)
problem = nlrom.AffineProblem(
    a, q * v * bottom, [bc], parameters=[k, q], outputs={"temperature": v * bottom}
)
model = nlrom.reduce(problem, rtol=1e-4)
say(problem, model, sep="\n")

# A better conductor cools the bottom, and has a price. Which one is best at full flux?
temperature = model.objective("temperature")


def cost(x):
    value, gradient = temperature(x)
    return value + 0.1 * x[0], gradient + [0.1, 0]


best = minimize(cost, [1.0, 1.0], jac=True, bounds=[model.parameters["k"], (1, 1)])
solution = model.solve(best.x)
say(
    f"Best conductivity: {best.x[0]:.4f}, after {best.nfev} evaluations. The output there is "
    f"{solution.outputs['temperature']:.8f} +- {solution.output_bounds['temperature']:.1e}"
)

# Monte Carlo. The bounds bracket the share of samples above a limit.
rng, draws = np.random.default_rng(0), options.draws
values = {"k": rng.lognormal(0, 0.5, draws).clip(0.1, 10), "q": rng.uniform(0.5, 1, draws)}
start = time.perf_counter()
batch = model.solve(values)
found, bounds = batch.outputs["temperature"], batch.output_bounds["temperature"]
say(
    f"{draws} samples in {time.perf_counter() - start:.1f} s: mean {found.mean():.4f}, "
    f"deviation {found.std():.4f}, each within {bounds.max():.1e} of the full-order output"
)
surely, perhaps = np.mean(found - bounds > 4), np.mean(found + bounds > 4)
say(f"The output is above 4 in between {surely:.4%} and {perhaps:.4%} of them")
field = model.reconstruct(solution)
nlrom.plot.fields(field, options.output / "inclusion.png", titles=["best design"])
