"""A contaminant in four vortices: Tables 1 and 2 of the paper, stage by stage.

The problem and the published values are those of Silva, Ragusa, Guo and Geelen, "Residual-Driven
Lifting Identification for Nonlinear-Manifold Reduced-Order Models of Parametrized Linear PDEs".
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import cos, dot, dx, exp, grad, inner, pi, sin

import dolfinx_nlrom as nlrom
from tools import condition, options, say, table

TEST_VALUES = np.linspace(-4, -2, 9)
SAMPLES = np.linspace(-4.25, -1.75, 1001)  # Wider than the range, for accuracy at its ends.
# Rows: linear, manifold, best approximation. Columns: the test values.
PUBLISHED_ERRORS = np.array(
    [
        [0.83757, 0.79918, 0.75701, 0.70922, 0.65449, 0.59345, 0.52968, 0.46876, 0.41573],
        [7.0721, 6.1269, 4.9968, 7.1849, 6.6490, 4.6215, 8.0657, 8.7753, 3.9076],
        [5.5901, 4.2468, 3.6947, 3.2998, 2.9652, 2.6763, 2.4866, 2.2142, 2.0398],
    ]
) * [[1], [1e-3], [1e-3]]
PUBLISHED_BOUNDS = np.array(
    [
        [1.9038, 1.5758, 1.3233, 1.1201, 0.94633, 0.79235, 0.65794, 0.54691, 0.46123],
        [10.051, 8.0657, 6.3026, 9.0891, 7.9746, 5.3672, 8.9528, 9.4988, 4.1569],
        [6.6853, 4.7323, 3.9545, 3.4434, 3.0445, 2.7199, 2.4507, 2.2276, 2.0473],
    ]
) * [[1], [1e-3], [1e-3]]


def definition(cells=200, load_factor=False, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem."""
    msh = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(msh)
    velocity = ufl.as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])
    source = exp(-((10 * x + 1) ** 2) - (10 * y - 8) ** 2)
    mu = nlrom.Parameter(msh, "mu", -4, -2)
    factor = nlrom.Parameter(msh, "factor", -1, 1) if load_factor else 1
    diffusion = inner(grad(u), grad(v)) * dx
    return dict(
        a=[(exp(mu), diffusion), dot(velocity, grad(u)) * v * dx],
        L=[(factor, source * v * dx)],
        bcs=[condition(V, 0, lambda x: np.isclose(x[1], -1))],
        parameters=[mu, factor] if load_factor else [mu],
        inner_product=diffusion,
        coercivity=exp(mu),
    )


def best_approximation_bounds(arguments, problem, basis):
    """The residual bound of each test solution's projection. No model gives it: it needs u_h."""
    V, bcs, (mu,) = problem.V, arguments["bcs"], problem.parameters
    (theta, diffusion), advection = arguments["a"]
    owned, comm = V.dofmap.index_map.size_local, V.mesh.comm
    u = fem.Function(V)
    image = fem.form(ufl.action(diffusion, u))
    weights = []
    for exact in problem.solve(TEST_VALUES):
        u.x.array[:] = exact.x.array
        weights.append(fem.assemble_vector(image).array.copy())  # With ghosts: sums are complete.
    projections = np.zeros((len(TEST_VALUES), len(u.x.array)))
    for mode in basis:
        projections += np.outer(comm.allreduce(np.dot(weights, mode.x.array)), mode.x.array)
    residual = arguments["L"][0][1] - ufl.action(theta * diffusion + advection, u)
    solver = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    riesz = LinearProblem(
        diffusion, residual, bcs=bcs, petsc_options=solver, petsc_options_prefix="r_"
    )
    bounds = []
    for value, projection in zip(TEST_VALUES, projections):
        mu.value, u.x.array[:] = value, projection
        square = riesz.solve().x.array[:owned] @ riesz.b.array
        bounds.append(np.sqrt(comm.allreduce(square)) / np.exp(value))
    return np.array(bounds)


def main(output, cells=200, latent_dim=16, lifting_dim=500):
    arguments = definition(cells)
    problem = nlrom.AffineProblem(**arguments)
    say(problem)

    start = time.perf_counter()
    basis = nlrom.eigenbasis(problem, lifting_dim)
    middle = time.perf_counter()
    blocks = nlrom.project(problem, basis)
    model = nlrom.train(blocks, latent_dim, SAMPLES, tol=1e-4)
    say(f"eigenbasis: {middle - start:.1f} s")
    say(f"project and train: {time.perf_counter() - middle:.1f} s")
    say(model)

    linear = nlrom.train(blocks, latent_dim, lifting_dim=latent_dim)
    plain, lifted = (nlrom.validate(problem, m, TEST_VALUES) for m in (linear, model))
    best_bounds = best_approximation_bounds(arguments, problem, basis)
    errors = np.array([plain.error, lifted.error, lifted.best_error]) / lifted.norm
    bounds = np.array([plain.error_bound, lifted.error_bound, best_bounds]) / lifted.norm
    for title, ours, theirs in (
        ("Table 1: relative errors", errors, PUBLISHED_ERRORS),
        ("Table 2: relative error bounds", bounds, PUBLISHED_BOUNDS),
    ):
        say(f"\n{title}")
        columns = np.stack([ours, theirs], axis=1).reshape(6, -1)
        header = ["mu", "linear", "(paper)", "manifold", "(paper)", "best", "(paper)"]
        table(header, zip(TEST_VALUES, *columns))

    picture = output / "advection_diffusion_errors.png"
    nlrom.plot.error_maps(problem, {"linear": linear, "manifold": model}, TEST_VALUES[::2], picture)
    say(f"\nWrote {picture}")
    return errors, bounds


if __name__ == "__main__":
    main(**options(__doc__, cells=200, latent_dim=16, lifting_dim=500))
