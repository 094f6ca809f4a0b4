"""Steady heat flow in a finned electronics housing, in SI units, on a mesh from Gmsh.

    -div(k grad T) = power / volume in the module,     -k dT/dn = h T on the outer walls.

T is the rise above the air. An aluminium housing has rounded corners, a cable gland and seven fins.
It is filled with a potting compound, in which a power module gives off 15 W. The parameters are the
compound's conductivity, and two film coefficients: that of the fins and walls, from still air to a
strong fan, and that of the floor, from a plastic shelf to a cold plate.
"""

import argparse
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
parser.add_argument("--cell-size", type=float, default=0.0028, help="in metres")
parser.add_argument("--degree", type=int, default=2, help="of the elements")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.
comm = MPI.COMM_WORLD

# The body is 80 x 60 x 24 mm, with walls of 3 mm. It is open at the bottom, where the compound is
# poured in. The module lies 2 mm below the lid. Gmsh works in millimetres here.
HOUSING, COMPOUND, MODULE = 1, 2, 3
POWER, MODULE_VOLUME = 15.0, 24 * 20 * 6 * 1e-9
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ

    def rounded_block(length, width, height, radius):
        face = occ.addRectangle(-length / 2, -width / 2, 0, length, width, roundedRadius=radius)
        return [part for part in occ.extrude([(2, face)], 0, 0, height) if part[0] == 3]

    fins = [(3, occ.addBox(x - 1, -30, 24, 2, 60, 18)) for x in np.linspace(-30, 30, 7)]
    gland = (3, occ.addCylinder(38, 0, 11, 10, 0, 0, 7))
    body, _ = occ.fuse(rounded_block(80, 60, 24, 8), [*fins, gland])
    body, _ = occ.cut(body, [(3, occ.addCylinder(40, 0, 11, 10, 0, 0, 4))])
    module = (3, occ.addBox(-2, -22, 13, 24, 20, 6))
    _, (whole, inside, module) = occ.fragment(body, [*rounded_block(74, 54, 21, 5), module])
    occ.synchronize()
    regions = {HOUSING: {*whole} - {*inside}, COMPOUND: {*inside} - {*module}, MODULE: module}
    for region, volumes in regions.items():
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in volumes], region)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1e3 * options.cell_size)
    gmsh.model.mesh.generate(3)
data = gmsh_io.model_to_mesh(gmsh.model, comm, 0)
gmsh.finalize()
msh = data.mesh
msh.geometry.x[:] *= 1e-3

facets = np.sort(mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True)))
is_floor = mesh.compute_midpoints(msh, 2, facets)[:, 2] < 1e-9
ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, facets, is_floor.astype(np.int32)))
dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
in_air, floor = ds(0), ds(1)

V = fem.functionspace(msh, ("Lagrange", options.degree))
T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k = nlrom.Parameter(msh, "k_compound", 0.3, 3)  # W / (m K)
h_air = nlrom.Parameter(msh, "h_air", 5, 500)  # W / (m^2 K)
h_floor = nlrom.Parameter(msh, "h_floor", 1, 5000)
conduction = ufl.inner(ufl.grad(T), ufl.grad(v))
problem = nlrom.AffineProblem(
    160 * conduction * dx((HOUSING, MODULE))  # The module's case is of aluminium too.
    + k * conduction * dx(COMPOUND)
    + h_air * T * v * in_air
    + h_floor * T * v * floor,
    POWER / MODULE_VOLUME * v * dx(MODULE),
    parameters=[k, h_air, h_floor],
    outputs={"module": v / MODULE_VOLUME * dx(MODULE), "heat_to_air": h_air * v * in_air},
)
model = nlrom.reduce(problem, rtol=1e-4)
options.output.mkdir(parents=True, exist_ok=True)
model.save(options.output / "finned_housing.nlrom")  # python -m dolfinx_nlrom FILE --explore
check = nlrom.validate(problem, model, [[0.3, 5, 1], [1, 40, 300], [3, 500, 5000]])
say(problem, model, check, sep="\n")

# How much air does it take to keep the module within 50 K of it, on a shelf?
films = np.geomspace(5, 500, 1000)
sweep = model.solve({"k_compound": 1.5, "h_air": films, "h_floor": 5})
first = np.argmax(sweep.outputs["module"] + sweep.output_bounds["module"] <= 50)
design = model.solve({"k_compound": 1.5, "h_air": films[first], "h_floor": 5})
say(
    f"With h_air = {films[first]:.1f} W/(m^2 K) the module is {design.outputs['module']:.3f} +- "
    f"{design.output_bounds['module']:.1e} K above the air, which takes "
    f"{design.outputs['heat_to_air']:.3f} of its {POWER:g} W"
)

cooled = model.solve({"k_compound": 1.5, "h_air": [films[first], 300], "h_floor": [5, 5000]})
nlrom.plot.fields(
    model.reconstruct(cooled),
    options.output / "finned_housing.png",
    titles=["rise in K, on the shelf", "with a fan and a cold plate"],
)
