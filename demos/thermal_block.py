"""The thermal block in one call: a square whose blocks each have their own conductivity."""

import time

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_nlrom as nlrom
from common import block_measure, condition, everywhere, options, random_values, say


def definition(cells=200, blocks=2, comm=MPI.COMM_WORLD):
    """The arguments of AffineProblem. The inner product and the coercivity are left to it."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), block_measure(msh, blocks)
    k = [nlrom.Parameter(msh, f"k{i}", 0.1, 1.0) for i in range(blocks**2)]
    return dict(
        a=[(k[i], inner(grad(u), grad(v)) * dx(i)) for i in range(blocks**2)],
        L=[v * dx],
        bcs=[condition(V, 0, everywhere)],
        parameters=k,
    )


def main(output, cells=200, blocks=2, rtol=1e-5):
    problem = nlrom.AffineProblem(**definition(cells, blocks))
    say(problem)
    start = time.perf_counter()
    model = nlrom.reduce(problem, rtol)
    say(f"reduce: {time.perf_counter() - start:.1f} s\n{model}")

    values = random_values(model, 10_000)
    start = time.perf_counter()
    worst = model.solve(values).relative_error_bound.max()
    each = (time.perf_counter() - start) / len(values)
    say(f"{len(values)} queries, {1e6 * each:.0f} us each: relative bounds up to {worst:.1e}")
    check = nlrom.validate(problem, model, values[:5])
    say(check)

    output.mkdir(parents=True, exist_ok=True)
    model.save(output / "thermal_block.nlrom")
    picture, shown = output / "thermal_block.png", values[:3]
    titles = ["k = " + ", ".join(f"{k:.2f}" for k in row[:4]) for row in shown]
    nlrom.plot.fields(model.reconstruct(model.solve(shown)), picture, titles=titles)
    say(f"Wrote {picture} and the model beside it\n")
    return worst, check


if __name__ == "__main__":
    main(**options(__doc__, cells=200, blocks=2, rtol=1e-5))
