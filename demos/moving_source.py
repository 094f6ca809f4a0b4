"""A Gaussian source that moves. It is not affine, so it is interpolated."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, exp, grad, inner

import dolfinx_nlrom as nlrom
from common import condition, everywhere, options, random_values, say


def definition(cells=100, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem."""
    msh = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(msh)
    a, b = nlrom.Parameter(msh, "a", -1, 1), nlrom.Parameter(msh, "b", -1, 1)
    return dict(
        a=inner(grad(u), grad(v)) * dx,
        L=exp(-2 * (x - a) ** 2 - 2 * (y - b) ** 2) * v * dx,
        bcs=[condition(V, 0, everywhere)],
        parameters=[a, b],
    )


def main(output, cells=100):
    problem = nlrom.AffineProblem(**definition(cells))
    model = nlrom.reduce(problem, rtol=1e-3)
    # The interpolation error is in the bound, but as an estimate: nothing here is certified.
    check = nlrom.validate(problem, model, random_values(model, 20))
    say(problem, model, check)
    places = [[-0.8, -0.8], [0, 0], [0.9, 0.2]]
    fields = model.reconstruct(model.solve(places))
    nlrom.plot.fields(fields, output / "moving_source.png", titles=[f"at {p}" for p in places])
    return check


if __name__ == "__main__":
    main(**options(__doc__, cells=100))
