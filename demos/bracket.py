"""A 3-D bracket in SI units, read from a Gmsh file with physical groups.

A steel plate is fixed to a wall. It carries an arm of another metal, loaded through a hole.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.io import gmsh as gmsh_io

import dolfinx_nlrom as nlrom
from common import elasticity, gmsh_session, options, random_values, say

STEEL = 210e9  # Pa


def write_mesh(path, cell_size):
    """Stands in for the engineer's own .msh file. Lengths are in metres."""
    with gmsh_session() as gmsh:
        occ = gmsh.model.occ
        plate = occ.addBox(0, -0.03, -0.04, 0.015, 0.06, 0.08)
        beam = occ.addBox(0.015, -0.012, -0.02, 0.105, 0.024, 0.04)
        arm, _ = occ.cut([(3, beam)], [(3, occ.addCylinder(0.1, -0.02, 0, 0, 0.04, 0, 0.009))])
        _, (plate, arm) = occ.fragment([(3, plate)], arm)
        occ.synchronize()
        inside = gmsh.model.getEntitiesInBoundingBox
        wall = inside(-1e-4, -1, -1, 1e-4, 1, 1, 2)
        hole = inside(0.09, -0.013, -0.01, 0.11, 0.013, 0.01, 2)
        for name, parts in {"plate": plate, "arm": arm, "wall": wall, "hole": hole}.items():
            gmsh.model.addPhysicalGroup(parts[0][0], [tag for _, tag in parts], name=name)
        gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))


def definition(path, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem for the mesh in ``path``."""
    data = gmsh_io.read_from_msh(path, comm, gdim=3)
    msh, tag = data.mesh, {name: group.tag for name, group in data.physical_groups.items()}
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
    hole = ufl.Measure("ds", msh, subdomain_data=data.facet_tags)(tag["hole"])
    area = fem.Constant(msh, comm.allreduce(fem.assemble_scalar(fem.form(1 * hole))))
    wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(tag["wall"]))
    modulus = nlrom.Parameter(msh, "modulus", 45e9, 210e9)  # Pa, from magnesium to steel
    side = nlrom.Parameter(msh, "side_force", -500, 500)  # N
    weight = nlrom.Parameter(msh, "weight", 0, 5000)  # N
    return dict(
        a=STEEL * elasticity(u, v, 0.3) * dx(tag["plate"])
        + modulus * elasticity(u, v, 0.33) * dx(tag["arm"]),
        L=ufl.dot(ufl.as_vector([0, side, -weight]) / area, v) * hole,
        bcs=[fem.dirichletbc(np.zeros(3), wall, V)],
        parameters=[modulus, side, weight],
        outputs={"sag": -v[2] / area * hole},
    )


def main(output, cell_size=0.005):
    if MPI.COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        write_mesh(output / "bracket.msh", cell_size)
    problem = nlrom.AffineProblem(**definition(output / "bracket.msh"))
    model = nlrom.reduce(problem, rtol=1e-4)
    check = nlrom.validate(problem, model, random_values(model, 3))
    say(problem, model, check)

    solution = model.solve({"modulus": 70e9, "side_force": 200, "weight": 3000})
    sag, bound = solution.outputs["sag"], solution.output_bounds["sag"]
    say(f"An aluminium arm sags by {1e3 * sag:.6f} mm +- {1e3 * bound:.1e} mm")
    displacement = model.reconstruct(solution)
    with io.VTXWriter(MPI.COMM_WORLD, output / "bracket.bp", [displacement]) as paraview:
        paraview.write(0.0)
    nlrom.plot.fields(displacement, output / "bracket.png", titles=["displacement in m"])
    return check, sag


if __name__ == "__main__":
    main(**options(__doc__, cell_size=0.005))
