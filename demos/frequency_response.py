"""The frequency response of a bracket with 2 % damping. This needs DOLFINx's complex build.

    -(1 + 0.02 i) div sigma(u) - (2 pi f)^2 rho u = 0,

with u = 0 on the wall, and a force of 1 kN that shakes the hole along each axis, and twists it.
The sweep crosses the first five resonances. Damping makes the problem coercive after a change of
phase, which `reduce` finds by itself.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh
from petsc4py import PETSc
from ufl import div, grad, inner, sym

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cell-size", type=float, default=0.008, help="in metres")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say, comm = PETSc.Sys.Print, MPI.COMM_WORLD

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", options.cell_size)
if comm.rank == 0:
    occ = gmsh.model.occ
    plate = [(3, occ.addBox(0, -0.03, -0.04, 0.015, 0.06, 0.08))]
    arm = [(3, occ.addBox(0.015, -0.012, -0.02, 0.105, 0.024, 0.04))]
    drill = [(3, occ.addCylinder(0.1, -0.02, 0, 0, 0.04, 0, 0.009))]
    _, parts = occ.fragment(plate, occ.cut(arm, drill)[0])
    occ.synchronize()
    for group, ((_, volume),) in enumerate(parts, 1):
        gmsh.model.addPhysicalGroup(3, [volume], group)
    gmsh.model.mesh.generate(3)
data = model_to_mesh(gmsh.model, comm, 0)
gmsh.finalize()

msh, dx = data.mesh, ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bore = mesh.locate_entities_boundary(msh, 2, lambda x: np.hypot(x[0] - 0.1, x[2]) < 0.00901)
hole = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, np.sort(bore), 1))(1)
area = fem.Constant(msh, np.complex128(comm.allreduce(fem.assemble_scalar(fem.form(1 * hole)))))

shear, dilation = inner(sym(grad(u)), sym(grad(v))), inner(div(u), div(v))
materials = {1: (210e9, 0.3, 7850), 2: (70e9, 0.33, 2700)}  # A steel plate, an aluminium arm.
stiffness = sum(
    modulus / (1 + poisson) * (shear + poisson / (1 - 2 * poisson) * dilation) * dx(tag)
    for tag, (modulus, poisson, _) in materials.items()
)
mass = sum(density * inner(u, v) * dx(tag) for tag, (_, _, density) in materials.items())

f = nlrom.Parameter(msh, "f", 0, 12_000)  # Hz
problem = nlrom.AffineProblem(
    [(1 + 0.02j, stiffness), (-((2 * np.pi * f) ** 2), mass)],
    inner(1e3 * ufl.as_vector([1, 1 + x[2] / 0.009, 1]) / area, v) * hole,
    [fem.dirichletbc(np.zeros(3, complex), wall, V)],
    parameters=[f],
    inner_product=stiffness,
    # The test function stands for the solution, so it has no conjugate here.
    outputs={"corner": nlrom.point_value(v[0] + v[1] + v[2], (0.12, 0.012, 0.02))},
)
model = nlrom.reduce(problem, rtol=1e-4)
check = nlrom.validate(problem, model, [1500, 6000])
say(problem, model, check, sep="\n")

frequencies = np.linspace(f.lower, f.upper, 5000)
sweep = model.solve(frequencies)
amplitude, bound = abs(sweep.outputs["corner"]), sweep.output_bounds["corner"]
peaks = frequencies[1:-1][(amplitude[1:-1] > amplitude[:-2]) & (amplitude[1:-1] > amplitude[2:])]
say("Peaks at", ", ".join(f"{peak:.0f}" for peak in peaks), "Hz")
if comm.rank == 0:
    plt.semilogy(frequencies, 1e3 * amplitude, label="amplitude of the corner")
    plt.semilogy(frequencies, 1e3 * bound, label="bound on its error")
    plt.gca().set(xlabel="frequency in Hz", ylabel="mm")
    plt.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    plt.savefig(options.output / "frequency_response.png", dpi=130)
