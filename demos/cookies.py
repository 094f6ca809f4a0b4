"""Transient heat flow past four disks, certified for signals that training never saw.

    du/dt - div(sigma grad u) = 0  in the unit square,     u = 0 at t = 0 and on the right,

with the input as the flux in on the left, and insulated on top and below. sigma is mu_i in disk i,
and 1 outside. The outputs are the disks' mean temperatures. This is the "Thermal Block" of the MOR
Wiki (Rave and Saak, 2020) on a mesh of our own. Its published range is --range 1e-6 1e2.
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

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cell-size", type=float, default=0.0125)
parser.add_argument("--range", type=float, nargs=2, default=(0.1, 10), help="of each conductivity")
parser.add_argument("--rtol", type=float, default=1e-4)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

CENTRES, RADIUS, REST = [(0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7)], 0.1, 5
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    occ = gmsh.model.occ
    disks = [(2, occ.addDisk(x, y, 0, RADIUS, RADIUS)) for x, y in CENTRES]
    parts, (_, *inside) = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], disks)
    occ.synchronize()
    for part in parts:
        gmsh.model.addPhysicalGroup(2, [part[1]], [*inside, [part]].index([part]) + 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.cell_size)
    gmsh.model.mesh.generate(2)
data = gmsh_io.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()

msh = data.mesh
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
left = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, facets, 1))(1)
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)

mu = {i: nlrom.Parameter(msh, f"mu{i}", *options.range) for i in range(1, REST)}
flux, times = nlrom.Input(msh, "flux"), np.linspace(0, 1, 101)
energy = ufl.inner(ufl.grad(u), ufl.grad(v))
areas = {i: msh.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(i)))) for i in mu}
# A disk that hardly conducts barely controls the gradient. Its heat capacity controls the values.
norm = energy * dx if options.range[0] > 1e-3 else energy * dx(REST) + u * v * dx
problem = nlrom.TransientProblem(
    u * v * dx,
    [energy * dx(REST), *((mu[i], energy * dx(i)) for i in mu)],
    flux * v * left,
    [bc],
    parameters=list(mu.values()),
    inputs=[flux],
    times=times,
    inner_product=norm,
    outputs={f"disk {i}": (1 / areas[i], v * dx(i)) for i in mu},
)
start = time.perf_counter()
model = nlrom.reduce(problem, options.rtol)
say(problem, model, f"reduce took {time.perf_counter() - start:.0f} s", sep="\n")

# Each signal at the corners of the box, and at values that are spread over its decades.
rng, ends = np.random.default_rng(1), np.array(options.range)
corners = ends[np.indices([2] * 4).reshape(4, -1).T]
values = np.vstack([corners, np.exp(rng.uniform(*np.log(ends), (48, 4)))])
signals = {"step": 1.0, "sine": lambda t: np.sin(30 * t), "noise": rng.normal(size=len(times))}
checks = {}
for name, signal in signals.items():
    bounds = model.solve(values, {"flux": signal}).relative_error_bound
    checks[name] = check = nlrom.validate(problem, model, values[bounds.argmax()], {"flux": signal})
    say(
        f"{name}: the relative bound has the median {np.median(bounds):.1e} and is at most "
        f"{bounds.max():.1e}, where the error is {check.relative_error[0]:.1e}"
    )

solution = model.solve(ends[[1, 0, 1, 0]], {"flux": times < 0.5})
nlrom.plot.outputs(solution, options.output / "cookies_outputs.png")
fields = model.reconstruct(solution)[10:71:20]
titles = [f"t = {t:g}" for t in times[10:71:20]]
nlrom.plot.fields(fields, options.output / "cookies.png", titles=titles, shared_scale=True)
