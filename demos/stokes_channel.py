"""Stokes flow in a channel whose right half is stretched, and has a viscosity of its own.

    -div(nu grad u) + grad p = f,     div u = 0,

on (0, 1 + l) x (0, 1), posed on (0, 2) x (0, 1) with Taylor-Hood. The force (y^2, x) acts
on the left half, where nu = 1. The outlet is free. A saddle point is not coercive, so it needs a
norm. It needs nothing else: no supremizer, and no inf-sup constant.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=24, help="across the channel")
parser.add_argument("--inflow", type=float, default=0, help="the peak speed at the inlet")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * options.cells, options.cells])
velocities = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressures = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([velocities, pressures]))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
x, y = ufl.SpatialCoordinate(msh)

V, _ = W.sub(0).collapse()
profile = fem.Function(V)
profile.interpolate(lambda x: [4 * options.inflow * x[1] * (1 - x[1]), 0 * x[0]])
closed = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
bc = fem.dirichletbc(profile, fem.locate_dofs_topological((W.sub(0), V), 1, closed), W.sub(0))

length, nu = nlrom.Parameter(msh, "l", 0.5, 2), nlrom.Parameter(msh, "nu", 0.1, 10)
stretch, viscosity = ufl.conditional(x < 1, 1, length), ufl.conditional(x < 1, 1, nu)
du, dv = (grad(w) * ufl.as_matrix([[1 / stretch, 0], [0, 1]]) for w in (u, v))
problem = nlrom.AffineProblem(
    (viscosity * inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)) * stretch * dx,
    ufl.conditional(x < 1, 1.0, 0.0) * inner(ufl.as_vector([y**2, x]), v) * dx,
    [bc],
    parameters=[length, nu],
    inner_product=(inner(grad(u), grad(v)) + inner(p, q)) * dx,
    outputs={"inlet pressure": ufl.conditional(x < 1e-9, 1.0, 0.0) * q * ufl.ds},
)
model = nlrom.reduce(problem, rtol=1e-4)
options.output.mkdir(parents=True, exist_ok=True)
model.save(options.output / "stokes_channel.nlrom")
check = nlrom.validate(problem, model, [[0.5, 10], [2, 0.1], [1.3, 2]])
say(problem, model, check, sep="\n")

solution = model.solve({"l": 1.5, "nu": 4})
value, bound = solution.outputs["inlet pressure"], solution.output_bounds["inlet pressure"]
say(f"The mean pressure at the inlet is {value:.8f} +- {bound:.0e}")
nlrom.plot.fields(model.reconstruct(solution), options.output / "stokes_channel.png")
