"""Waves, a damped structure and Stokes flow at about 40,000 dofs, beside pyMOR's least squares.

Run it in the complex environment for the first two, and in the real one for the third. A full solve
is DOLFINx's LinearProblem with MUMPS, after its first call. Give case names to run only those.
"""

import sys

import numpy as np
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import StationaryLSRBReductor

from harness import TIME_LIMIT, median_time, microseconds, report, time_limit, timed

# isort: split
import dolfinx_nlrom as nlrom
import indefinite
from common import random_values
from demo_scripts import definition
from matrices import COMPLEX_BUILD, Matrices, draw
from reference import Reference

RTOL = 1e-4
set_log_levels({"pymor": "ERROR"})
# The demo with its size, and the targets.
CASES = {
    "scatterer": (dict(cells=100), dict(solves=500, sharpness=10, speed=10_000)),
    "frequency_response": (dict(), dict()),
    "stokes_channel": (dict(cells=47), dict()),
}


def pymor_model(problem, tests):
    """A POD of ever more snapshots with `StationaryLSRBReductor`, until ``tests`` meet `RTOL`.

    It has no bound, so the true errors guide it. It gets this package's full-order solves, and
    neither those of the tests nor the attempts that fell short are counted.
    Returns the seconds, the snapshots and the dimension.
    """
    matrices = Matrices(problem)
    terms, loads, product = matrices.native()
    count = len(terms) + loads.shape[1]
    thetas = [ProjectionParameterFunctional("theta", count, i) for i in range(count)]
    full = StationaryModel(
        LincombOperator(list(map(NumpyMatrixOperator, terms)), thetas[: len(terms)]),
        LincombOperator([NumpyMatrixOperator(f[:, None]) for f in loads.T], thetas[len(terms) :]),
    )
    product, space = NumpyMatrixOperator(product), full.solution_space
    truth, snapshots, solving = space.from_numpy(matrices.solutions(tests)), space.empty(), 0.0
    values = draw(matrices.box, 4096, np.random.default_rng(0))
    with time_limit(2 * TIME_LIMIT):
        while True:
            new = values[len(snapshots) : len(snapshots) * 5 // 4 + 8]
            seconds, found = timed(lambda new=new: matrices.solutions(new))
            snapshots.append(space.from_numpy(found))
            solving += seconds

            def reduce():
                basis = pod(snapshots, product, rtol=1e-2 * RTOL)[0]
                reductor = StationaryLSRBReductor(
                    full, basis, product, use_normal_equations=True, check_orthonormality=False
                )
                return reductor, reductor.reduce()

            seconds, (reductor, rom) = timed(reduce)
            errors = [
                (reductor.reconstruct(rom.solve({"theta": row[:count]})) - truth[k]).norm(product)[
                    0
                ]
                for k, row in enumerate(matrices.thetas(tests))
            ]
            if (errors / truth.norm(product)).max() <= RTOL:
                return solving + seconds, len(snapshots), rom.order


def measure(name, size, targets):
    arguments = definition(name, **size) | dict(outputs=None)
    set_up, problem = timed(lambda: nlrom.AffineProblem(**arguments))
    reducing, model = timed(lambda: nlrom.reduce(problem, RTOL))
    print(f"{name}, {problem}\n  {model}")
    reference, values = Reference(**arguments), random_values(model, 50_000)
    reference.solve(values[0])
    solve, _ = median_time(lambda: reference.solve(values[1]))
    report("a full solve, s", solve)
    report("AffineProblem, s", set_up)
    report("reduce, s", reducing)
    report("  in full solves", reducing / solve, at_most=targets.get("solves"))
    solution = model.solve(values)
    report("share certified", solution.certified.mean(), at_least=1)
    report("largest relative bound", solution.relative_error_bound.max(), at_most=RTOL)
    tests = np.vstack([values[:12], draw(Matrices(problem).box, 8, np.random.default_rng(1))])
    effectivities = reference.check(model, tests)[1]
    report("least bound / error", effectivities.min(), at_least=1)
    report("median bound / error", np.median(effectivities))
    report("largest bound / error", effectivities.max(), at_most=targets.get("sharpness"))
    (batch,) = microseconds([(lambda: model.solve(values[:10_000]), 10_000)])
    report("a query in a batch, us", batch)
    report("  speed-up over a full solve", 1e6 * solve / batch, at_least=targets.get("speed"))
    try:
        seconds, snapshots, size = pymor_model(problem, tests)
        report(f"pyMOR with no bound, {snapshots} snapshots, dimension {size}, s", seconds)
    except TimeoutError:
        report("pyMOR with no bound: stopped after, s", 2 * TIME_LIMIT)


if __name__ == "__main__":
    nlrom.reduce(nlrom.AffineProblem(**indefinite.membrane(5, 5.5))).solve(5)  # Loads the kernels.
    for name in sys.argv[1:] or [n for n in CASES if (n != "stokes_channel") == COMPLEX_BUILD]:
        measure(name, *CASES[name])
