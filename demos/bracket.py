"""A 3-D bracket in SI units, read from a Gmsh file with physical groups.

    -div sigma(u) = 0,     u = 0 on the wall,     sigma(u) n = force / area in the hole.

A steel plate is fixed to the wall. It carries an arm whose Young's modulus is a parameter, and so
are two components of the force. The output is the mean sag of the hole.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.io import gmsh as gmsh_io
from petsc4py import PETSc

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cell-size", type=float, default=0.005, help="in metres")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.
comm, path = MPI.COMM_WORLD, options.output / "bracket.msh"

# This stands in for your own .msh file.
if comm.rank == 0:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    plate = occ.addBox(0, -0.03, -0.04, 0.015, 0.06, 0.08)
    beam = occ.addBox(0.015, -0.012, -0.02, 0.105, 0.024, 0.04)
    arm, _ = occ.cut([(3, beam)], [(3, occ.addCylinder(0.1, -0.02, 0, 0, 0.04, 0, 0.009))])
    _, (plate, arm) = occ.fragment([(3, plate)], arm)
    occ.synchronize()
    wall = gmsh.model.getEntitiesInBoundingBox(-1e-4, -1, -1, 1e-4, 1, 1, 2)
    hole = gmsh.model.getEntitiesInBoundingBox(0.09, -0.013, -0.01, 0.11, 0.013, 0.01, 2)
    for name, parts in {"plate": plate, "arm": arm, "wall": wall, "hole": hole}.items():
        gmsh.model.addPhysicalGroup(parts[0][0], [tag for _, tag in parts], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.cell_size)
    gmsh.model.mesh.generate(3)
    options.output.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()

data = gmsh_io.read_from_msh(path, comm, gdim=3)
msh, tag = data.mesh, {name: group.tag for name, group in data.physical_groups.items()}
V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
hole = ufl.Measure("ds", msh, subdomain_data=data.facet_tags)(tag["hole"])
area = fem.Constant(msh, comm.allreduce(fem.assemble_scalar(fem.form(1 * hole))))
wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(tag["wall"]))


def energy(modulus, poisson):
    """sigma(u) : grad(v) for an isotropic material."""
    shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return modulus * (
        (shear + poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)) / (1 + poisson)
    )


modulus = nlrom.Parameter(msh, "modulus", 45e9, 210e9)  # Pa, from magnesium to steel
side = nlrom.Parameter(msh, "side_force", -500, 500)  # N
weight = nlrom.Parameter(msh, "weight", 0, 5000)  # N
problem = nlrom.AffineProblem(
    energy(210e9, 0.3) * dx(tag["plate"]) + energy(modulus, 0.33) * dx(tag["arm"]),
    ufl.dot(ufl.as_vector([0, side, -weight]) / area, v) * hole,
    [fem.dirichletbc(np.zeros(3), wall, V)],
    parameters=[modulus, side, weight],
    outputs={"sag": -v[2] / area * hole},
)
model = nlrom.reduce(problem, rtol=1e-4)
values = np.random.default_rng(1).uniform([45e9, -500, 0], [210e9, 500, 5000], (3, 3))
check = nlrom.validate(problem, model, values)
say(problem, model, check, sep="\n")

solution = model.solve({"modulus": 70e9, "side_force": 200, "weight": 3000})
sag, bound = solution.outputs["sag"], solution.output_bounds["sag"]
say(f"An aluminium arm sags by {1e3 * sag:.6f} mm +- {1e3 * bound:.1e} mm")
displacement = model.reconstruct(solution)
with io.VTXWriter(comm, options.output / "bracket.bp", [displacement]) as paraview:
    paraview.write(0.0)
nlrom.plot.fields(displacement, options.output / "bracket.png", titles=["displacement in m"])
