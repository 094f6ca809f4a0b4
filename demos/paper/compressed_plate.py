"""A plate with a hole, pressed from above, for Poisson ratios from -1 to 0.48.

This is the second problem of Silva, Ragusa, Guo and Geelen. It compares the lifting trained on
residuals with one fitted to snapshots.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io import gmsh as gmsh_io
from ufl import div, dx, inner

import dolfinx_nlrom as nlrom
from tools import condition, gmsh_session, options, say, strain, table

TEST_VALUES = np.array([-1, -0.75, -0.5, -0.25, 0, 0.125, 0.25, 0.325, 0.4, 0.44, 0.48])
# Linear elements lock as the ratio nears 1/2, so the paper's limit is taken here.
NEARLY_INCOMPRESSIBLE = 0.499
LATENT_DIM = 4


def create_mesh(coarsening=1.0, comm=MPI.COMM_WORLD):
    """A quarter of the plate, with cells that grow away from the hole."""
    with gmsh_session() as gmsh:
        if comm.rank == 0:
            occ = gmsh.model.occ
            plate, _ = occ.cut(
                [(2, occ.addRectangle(0, 0, 0, 24, 24))], [(2, occ.addDisk(0, 0, 0, 8, 8))]
            )
            occ.synchronize()
            gmsh.model.addPhysicalGroup(2, [plate[0][1]], 1)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            gmsh.model.mesh.setSizeCallback(
                lambda dim, tag, x, y, z, size: coarsening * (0.1 + 0.0105 * (np.hypot(x, y) - 8))
            )
            gmsh.model.mesh.generate(2)
        return gmsh_io.model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh


def definition(coarsening=1.0, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem, but for the reference field."""
    msh = create_mesh(coarsening, comm)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu = nlrom.Parameter(msh, "mu", -1, 0.48)
    shear = inner(strain(u), strain(v)) * dx
    return dict(
        a=[shear, (mu / (1 - 2 * mu), div(u) * div(v) * dx)],
        L=[],
        bcs=[
            condition(V.sub(0), 0, lambda x: np.isclose(x[0], 0)),
            condition(V.sub(1), 0, lambda x: np.isclose(x[1], 0)),
            condition(V, [0, -1], lambda x: np.isclose(x[1], 24)),
        ],
        parameters=[mu],
        inner_product=shear,
        coercivity=ufl.min_value(1, 1 / (1 - 2 * mu)),
    )


def create_problem(arguments):
    """The problem for the correction to the nearly incompressible field, and that field."""
    reference = nlrom.AffineProblem(**arguments).solve(NEARLY_INCOMPRESSIBLE)
    return nlrom.AffineProblem(**arguments, reference=reference), reference


def create_models(problem, blocks, samples):
    """The paper's three models."""
    start = time.perf_counter()
    free = nlrom.train(blocks, LATENT_DIM, samples, tol=1e-3, weighting="none")
    middle = time.perf_counter()
    driven = nlrom.fit_snapshots(problem, blocks, LATENT_DIM, samples, regularization=1e-2)
    say(f"train: {middle - start:.1f} s, fit_snapshots: {time.perf_counter() - middle:.1f} s")
    linear = nlrom.train(blocks, LATENT_DIM, lifting_dim=LATENT_DIM)
    return {"linear": linear, "snapshot-driven": driven, "snapshot-free": free}


def l2_errors(problem, model, exact):
    """The relative L2 error at each test value, against the solutions ``exact``."""
    w = fem.Function(problem.V)
    square = fem.form(inner(w, w) * dx)

    def norm(values):
        w.x.array[:] = values
        return np.sqrt(problem.V.mesh.comm.allreduce(fem.assemble_scalar(square)))

    reduced = model.reconstruct(model.solve(TEST_VALUES))
    return np.array([norm(u.x.array - r.x.array) / norm(u.x.array) for u, r in zip(exact, reduced)])


def compare(problem, models):
    """Print the errors in both norms and the bounds. Returns the validations and the L2 errors."""
    checks = {name: nlrom.validate(problem, model, TEST_VALUES) for name, model in models.items()}
    exact, free = problem.solve(TEST_VALUES), checks["snapshot-free"]
    l2 = {name: l2_errors(problem, model, exact) for name, model in models.items()}
    header = ["mu", "linear", "snapshots", "residuals", "best"]
    say("\nRelative errors in the strain norm")
    errors = [check.relative_error for check in checks.values()]
    table(header, zip(TEST_VALUES, *errors, free.best_error / free.norm))
    say("\nRelative errors in L2")
    table(header[:-1], zip(TEST_VALUES, *l2.values()))
    say("\nRelative error bounds in the strain norm")
    table(header[:-1], zip(TEST_VALUES, *(c.error_bound / c.norm for c in checks.values())))
    return checks, l2


def try_reduce(problem):
    """What a space grown from residuals reaches on the same problem."""
    model = nlrom.reduce(problem, rtol=1e-4)
    worst = model.solve(np.linspace(-1, 0.48, 10_001)).relative_error_bound.max()
    say(f"\nreduce(rtol=1e-4): the relative bound is at most {worst:.1e}\n{model}")
    say(nlrom.validate(problem, model, TEST_VALUES))
    return model


def main(output, coarsening=1.0, lifting_dim=256, samples=1024):
    problem, _ = create_problem(definition(coarsening))
    say(problem)
    basis = nlrom.eigenbasis(problem, lifting_dim)
    say(f"First strain eigenvalues: {basis.eigenvalues[:5].round(4)}")
    models = create_models(problem, nlrom.project(problem, basis), np.linspace(-1, 0.48, samples))
    checks, l2 = compare(problem, models)
    nlrom.plot.error_curves(checks, output / "plate_errors.png")
    return checks, l2, try_reduce(problem)


if __name__ == "__main__":
    main(**options(__doc__, coarsening=1.0, lifting_dim=256, samples=1024))
