"""A clamped elastic square of nine materials under three tractions: eleven parameters."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
from common import (
    block_measure,
    boundary_measure,
    condition,
    elasticity,
    options,
    random_values,
    say,
)


def definition(cells=90, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem. ``cells`` is a multiple of three."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), block_measure(msh, 3)
    thirds = [
        lambda x, i=i: np.isclose(x[0], 1) & (abs(3 * x[1] - i - 0.5) < 0.5 + 1e-9)
        for i in range(3)
    ]
    ds = boundary_measure(msh, *thirds)
    moduli = [nlrom.Parameter(msh, f"E{i}", 1, 100) for i in range(8)]
    tractions = [nlrom.Parameter(msh, f"t{i}", -1, 1) for i in range(3)]
    return dict(
        a=[(E, elasticity(u, v, 0.3) * dx(i)) for i, E in enumerate([*moduli, 1])],
        L=[(t, v[0] * ds(i)) for i, t in enumerate(tractions)],
        bcs=[condition(V, [0, 0], lambda x: np.isclose(x[0], 0))],
        parameters=moduli + tractions,
    )


def main(output, cells=90):
    problem = nlrom.AffineProblem(**definition(cells))
    model = nlrom.reduce(problem, rtol=1e-3)
    values = random_values(model, 10)
    check = nlrom.validate(problem, model, values)
    say(problem, model, check)
    nlrom.plot.fields(model.reconstruct(model.solve(values[:3])), output / "elastic_block.png")
    return check


if __name__ == "__main__":
    main(**options(__doc__, cells=90))
