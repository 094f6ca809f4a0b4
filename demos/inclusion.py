"""A disk of another conductivity in a heated square: optimisation and Monte Carlo on an output."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io import gmsh as gmsh_io
from scipy.optimize import minimize
from ufl import grad, inner

import dolfinx_nlrom as nlrom
from common import boundary_measure, condition, gmsh_session, options, say

DISK, REST = 1, 2


def create_mesh(cell_size, comm):
    with gmsh_session() as gmsh:
        if comm.rank == 0:
            occ = gmsh.model.occ
            square, disk = occ.addRectangle(-1, -1, 0, 2, 2), occ.addDisk(0, 0, 0, 0.5, 0.5)
            parts, (_, inside) = occ.fragment([(2, square)], [(2, disk)])
            occ.synchronize()
            for part in parts:
                gmsh.model.addPhysicalGroup(2, [part[1]], DISK if part in inside else REST)
            gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
            gmsh.model.mesh.generate(2)
        return gmsh_io.model_to_mesh(gmsh.model, comm, 0, gdim=2)


def definition(cell_size=0.015, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem."""
    data = create_mesh(cell_size, comm)
    msh = data.mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
    bottom = boundary_measure(msh, lambda x: np.isclose(x[1], -1))(0)
    k, q = nlrom.Parameter(msh, "k", 0.1, 10), nlrom.Parameter(msh, "q", -1, 1)
    return dict(
        a=k * inner(grad(u), grad(v)) * dx(DISK) + inner(grad(u), grad(v)) * dx(REST),
        L=q * v * bottom,
        bcs=[condition(V, 0, lambda x: np.isclose(x[1], 1))],
        parameters=[k, q],
        outputs={"temperature": v * bottom},
    )


def main(output, cell_size=0.015, draws=1_000_000):
    problem = nlrom.AffineProblem(**definition(cell_size))
    model = nlrom.reduce(problem, rtol=1e-4)
    say(problem, model)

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

    rng = np.random.default_rng(0)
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
    nlrom.plot.fields(model.reconstruct(solution), output / "inclusion.png", titles=["best design"])
    return best, found


if __name__ == "__main__":
    main(**options(__doc__, cell_size=0.015, draws=1_000_000))
