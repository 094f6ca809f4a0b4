"""`reduce` and `model.solve` beside pyMOR, on the same matrices, samples and tolerance.

Give case names as arguments to run only those.
"""

import math
import statistics
import sys
import tracemalloc

import numpy as np

from harness import TIME_LIMIT, median_time, microseconds, report, time_limit, timed

# isort: split
import advection_diffusion
import dolfinx_nlrom as nlrom
from common import random_values
from demo_scripts import definition
from matrices import Matrices, draw
from pymor_baseline import Baseline


def entries(start, stop):
    return [lambda mu, i=i: mu[i] for i in range(start, stop)]


def thermal(cells, blocks, rtol, **targets):
    return dict(
        define=lambda: definition("thermal_block", cells=cells, blocks=blocks),
        functions=(entries(0, blocks**2), [1], lambda mu: mu.min() / 0.55),
        samples=2000,
        rtol=rtol,
        **targets,
    )


CASES = {
    "advection-diffusion": dict(
        define=advection_diffusion.definition,
        functions=([lambda mu: math.exp(mu[0]), 1], [1], lambda mu: math.exp(mu[0])),
        samples=1001,
        rtol=1e-6,
        offline=6,
        single=25,
        batch=50,
    ),
    "thermal-2x2": thermal(200, 2, 1e-5, offline=25, single=25),
    "thermal-3x3": thermal(201, 3, 1e-3, repeats=1),
    "elastic-block": dict(
        define=lambda: definition("elastic_block"),
        functions=([*entries(0, 8), 1], entries(8, 11), lambda mu: min(mu[:8].min() / 50.5, 1)),
        samples=500,  # pyMOR's greedy visits each in each of its many rounds.
        rtol=1e-3,
        repeats=1,
    ),
}


def compare(
    name, define, functions, samples, rtol, repeats=3, offline=None, single=None, batch=None
):
    arguments = define()
    problem = nlrom.AffineProblem(**arguments)
    print(f"{name}, rtol = {rtol:g}, {Matrices(problem).size} free dofs")
    samples = draw(Matrices(problem).box, samples, np.random.default_rng(0))
    nlrom.reduce(nlrom.AffineProblem(**advection_diffusion.definition(10)))  # Loads the kernels.

    models, times = {}, {}
    for kind in ("default", "linear"):
        runs = []
        for _ in range(repeats):  # A new problem each time, so that nothing is cached.
            set_up, problem = timed(lambda: nlrom.AffineProblem(**arguments))
            seconds, models[kind] = timed(
                lambda p=problem, k=kind: nlrom.reduce(
                    p, rtol, samples=samples, linear=k == "linear"
                )
            )
            runs.append(seconds)
        times[kind] = statistics.median(runs)

    solve = timed(lambda: problem.solve(samples[:3]))[0] / 3
    report("offline, AffineProblem included, in full solves", (set_up + times["default"]) / solve)
    # pyMOR's tolerance is absolute. The mean norm asks less of it than a relative bound does.
    norm = np.linalg.norm(models["linear"].solve(samples).coefficients, axis=1).mean()
    baseline = Baseline(Matrices(problem), *functions)

    def limited():
        with time_limit(TIME_LIMIT):
            return baseline.reduce(samples, rtol * norm)

    try:
        theirs, (rom, snapshots) = median_time(limited, repeats)
    except TimeoutError:
        report("offline: reduce, s", times["default"])
        report("  speed-up: more than", TIME_LIMIT / times["default"], at_least=offline)
        return
    print(
        f"  pyMOR solves with {baseline.snapshot_solver[0]}; product: {baseline.product_solver[0]}"
    )
    report(f"offline: pyMOR, {snapshots} snapshots, s", theirs)
    report("offline: AffineProblem (assembly, checks, the factor of M), s", set_up)
    for kind, model in models.items():
        report(f"offline: reduce, {kind}, {model.latent_dim} / {model.lifting_dim}, s", times[kind])
        report("  speed-up", theirs / times[kind], at_least=offline if kind == "default" else None)
        report("  speed-up, counting AffineProblem too", theirs / (times[kind] + set_up))

    values = random_values(models["default"], 100_000 if repeats > 1 else 5000)
    parsed = [rom.parameters.parse(row) for row in values[:300]]
    queries = [dict(zip(models["default"].parameters, row)) for row in values[:1000].tolist()]
    tasks = [
        (
            lambda: [
                rom.compute(solution=True, solution_error_estimate=True, mu=mu) for mu in parsed
            ],
            300,
        )
    ]
    for model in models.values():
        tasks.append((lambda m=model: [m.solve(row) for row in queries], 1000))
        tasks.append((lambda m=model: m.solve(values), len(values)))
    theirs, *ours = microseconds(tasks)
    report("online: pyMOR, us a query", theirs)
    for (kind, model), one, many in zip(models.items(), ours[::2], ours[1::2]):
        report(f"online: {kind}, one query, us", one)
        report("  speed-up", theirs / one, at_least=single if kind == "default" else None)
        report(f"online: {kind}, a batch of {len(values)}, us a query", many)
        report("  speed-up", theirs / many, at_least=batch if kind == "default" else None)
        tracemalloc.start()
        worst = model.solve(values).relative_error_bound.max()
        report("  peak memory of that batch, MB", tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        report("  its largest relative bound", worst, at_most=rtol)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        compare(name, **CASES[name])
