"""Flow into a heated channel of variable length, with the parameters inside the form.

The channel is posed on (0, 2) x (0, 1), and its right half is stretched by the length. No affine
decomposition, inner product or coercivity bound is written down.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_nlrom as nlrom
from common import boundary_measure, condition, options, random_values, say


def definition(cells=100, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem."""
    msh = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * cells, cells])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(msh)
    length = nlrom.Parameter(msh, "length", 0.1, 10)
    diffusivity = nlrom.Parameter(msh, "diffusivity", 0.01, 10)
    wall = nlrom.Parameter(msh, "wall", 0.5, 1.5)

    F = ufl.as_matrix([[ufl.conditional(x < 1, 1, length), 0], [0, 1]])
    grad_u, grad_v = (ufl.inv(F).T * grad(w) for w in (u, v))
    velocity = ufl.as_vector([y * (1 - y), 0])

    def on_wall(x):
        return np.isclose(x[1], 0) | np.isclose(x[1], 1)

    return dict(
        a=(diffusivity * dot(grad_u, grad_v) + dot(velocity, grad_u) * v) * ufl.det(F) * dx,
        L=[],
        bcs=[
            condition(V, 0, lambda x: np.isclose(x[0], 0) | (on_wall(x) & (x[0] < 1 + 1e-9))),
            (wall, condition(V, 1, lambda x: on_wall(x) & (x[0] > 1 - 1e-9))),
        ],
        parameters=[length, diffusivity, wall],
        outputs={"outlet": v * boundary_measure(msh, lambda x: np.isclose(x[0], 2))(0)},
    )


def main(output, cells=100):
    problem = nlrom.AffineProblem(**definition(cells))
    model = nlrom.reduce(problem, rtol=1e-3)
    check = nlrom.validate(problem, model, random_values(model, 10))
    say(problem, model, check)
    solution = model.solve({"length": 3, "diffusivity": [0.01, 0.1, 1], "wall": 1})
    say(f"Outlet temperatures: {solution.outputs['outlet']} +- {solution.output_bounds['outlet']}")
    titles = [f"diffusivity {d}" for d in (0.01, 0.1, 1)]
    nlrom.plot.fields(model.reconstruct(solution), output / "graetz_channel.png", titles=titles)
    return check


if __name__ == "__main__":
    main(**options(__doc__, cells=100))
