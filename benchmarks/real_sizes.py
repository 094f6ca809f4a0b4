"""Three-dimensional parts at real sizes, beside the snapshots that a plain POD script would need.

python benchmarks/real_sizes.py [CASE ...] [--scale 0.3] [--rival-only]

Each measurement has a process of its own, with one thread a rank, which has warmed its caches on a
coarse mesh. Our time includes the construction of the problem. Ratios to the rival are of processor
time, and the speed-up on two ranks is of elapsed time. snapshot_cost.py defines the rival.
A kernel that only large problems use is compiled in the first run, so run again after an upgrade.
"""

import argparse
import functools
import json
import sys
import time
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.fem.petsc import LinearProblem

from harness import in_ranks, microseconds, peak_gigabytes, report, restart_peak, timed

# isort: split
import dolfinx_nlrom as nlrom
import parts
import snapshot_cost
from common import random_values


class Part(NamedTuple):
    """A function of tests/parts.py, with its tolerance, and its cells along the axes.

    The coarse mesh warms the caches, and serves to count the snapshots.
    """

    rtol: float
    cells: tuple[int, int, int]
    coarse_cells: tuple[int, int, int]


PARTS = {
    "package": Part(1e-4, (72, 72, 18), (16, 16, 4)),
    "beam": Part(1e-4, (40, 10, 10), (8, 2, 2)),
    "duct": Part(1e-4, (16, 8, 8), (8, 4, 4)),
    "package_in_time": Part(1e-3, (48, 48, 12), (16, 16, 4)),
}
TENTH = 4 / 9  # With this share of its cells along each axis, the package has a tenth of its dofs.
UNSEEN = 4000
TRUE_ERRORS = 2


# What runs in the child processes. Each returns its findings.


def define(part, scale):
    """The arguments of the problem, with ``scale`` times its cells along each axis."""
    return getattr(parts, part)([max(2, round(scale * count)) for count in PARTS[part].cells])


def define_coarse(part):
    return getattr(parts, part)(PARTS[part].coarse_cells)


def build(arguments, rtol, petsc_options):
    """The problem and its model."""
    kind = nlrom.TransientProblem if "m" in arguments else nlrom.AffineProblem
    problem = kind(**arguments, petsc_options=petsc_options)
    return problem, nlrom.reduce(problem, rtol)


def cost_of(task):
    """The times and the memory that ``task`` takes on all ranks, and its result."""
    comm = MPI.COMM_WORLD
    earlier_peak, resident = peak_gigabytes(), restart_peak()
    comm.barrier()
    start = time.process_time()
    elapsed, result = timed(task)
    processor, peak = time.process_time() - start, peak_gigabytes()
    cost = dict(
        elapsed=comm.allreduce(elapsed, MPI.MAX),
        processor=comm.allreduce(processor),
        peak=comm.allreduce(max(peak, earlier_peak)),
        added_memory=comm.allreduce(peak - resident),
    )
    return cost, result


def measure_model(part, scale, petsc_options):
    """The cost of the model, and its quality at parameter values that it has not seen."""
    rtol = PARTS[part].rtol
    build(define_coarse(part), rtol, petsc_options)
    arguments = define(part, scale)
    found, (problem, model) = cost_of(lambda: build(arguments, rtol, petsc_options))

    # Half of the values are spread like the rival's samples, and half uniformly.
    unit = np.random.default_rng(2).random((UNSEEN // 2, len(problem.parameters)))
    values = [snapshot_cost.placed(unit, problem.parameters), random_values(model, UNSEEN // 2)]
    values = np.random.default_rng(3).permutation(np.vstack(values))
    signals = [dict.fromkeys(model.inputs, 1)] if "m" in arguments else []
    solution = model.solve(values, *signals)
    few = values[: 20 if signals else UNSEEN]
    one, batch = microseconds(
        [
            (lambda: [model.solve(row, *signals) for row in values[:20]], 20),
            (lambda: model.solve(few, *signals), len(few)),
        ]
    )
    check = nlrom.validate(problem, model, values[:TRUE_ERRORS], *signals)
    return found | dict(
        description=f"{problem}\n{model}",
        certified=100 * np.mean(solution.certified),
        over=100 * np.mean(solution.relative_error_bound > rtol),
        one=one,
        batch=batch,
        effectivities=check.effectivity.tolist(),
    )


def measure_rival(part, scale):
    """The quickest solver and its time. A transient's rival is one trajectory."""
    coarse = define_coarse(part)
    count = 1
    if "m" not in coarse:
        count = snapshot_cost.snapshot_count(nlrom.AffineProblem(**coarse), PARTS[part].rtol)
    solver, seconds = snapshot_cost.quickest_solver(define(part, scale))
    return dict(count=count, solver=solver, seconds=seconds)


def measure_full_solve(part, scale, solver):
    """The cost of one solve by DOLFINx from nothing, its assembly included."""

    def solve(arguments):
        options = dict(petsc_options=snapshot_cost.SOLVERS[solver], petsc_options_prefix="full_")
        LinearProblem(arguments["a"], arguments["L"], bcs=arguments.get("bcs"), **options).solve()

    solve(define_coarse(part))
    arguments = define(part, scale)
    return cost_of(lambda: solve(arguments))[0]


MEASUREMENTS = {task.__name__: task for task in (measure_model, measure_rival, measure_full_solve)}


# What runs in the parent. Each measurement is made once, however many cases need it.


@functools.cache
def _in_child(name, arguments, ranks):
    return in_ranks(ranks, __file__, "--child", name, arguments)


def in_child(measurement, *arguments, ranks=1):
    return _in_child(measurement.__name__, json.dumps(arguments), ranks)


def report_rival(part, scale):
    """Print the rival's cost, and return its seconds."""
    rival = in_child(measure_rival, part, scale)
    report(f"rival: a snapshot or a trajectory by {rival['solver']}, s", rival["seconds"])
    if rival["count"] > 1:
        report(f"rival: {rival['count']} snapshots, s", rival["count"] * rival["seconds"])
    return rival["count"] * rival["seconds"]


def report_model(found, most_memory=None):
    """Print what `measure_model` has ``found``."""
    print("  " + found["description"].replace("\n", "\n  "))
    report("offline, with the problem's construction: elapsed, s", found["elapsed"])
    report("  processor time, s", found["processor"])
    report("peak memory, GB", found["peak"], at_most=most_memory)
    report(f"% of {UNSEEN} unseen parameters that are certified", found["certified"], at_least=100)
    report("  % over rtol", found["over"], at_most=0.1)
    report("one query, us", found["one"])
    report("a query in a batch, us", found["batch"])
    for effectivity in found["effectivities"]:
        report("bound over a true error", effectivity, at_least=1)


def beside_rival(part, scale, most_ratio, most_memory=None, petsc_options=None):
    rival = report_rival(part, scale)
    found = in_child(measure_model, part, scale, petsc_options)
    report_model(found, most_memory)
    report("offline over the rival", found["processor"] / rival, at_most=most_ratio)


def on_two_ranks(part, scale):
    one, two = (in_child(measure_model, part, scale, None, ranks=ranks) for ranks in (1, 2))
    report_model(two)
    report("speed-up over one rank", one["elapsed"] / two["elapsed"], at_least=1.5)


def from_a_tenth(part, scale):
    """Compare the growth of our cost with a full solve's, from a tenth of the dofs to all."""
    solver = in_child(measure_rival, part, scale)["solver"]
    scales = (TENTH * scale, scale)
    models = [in_child(measure_model, part, size, None) for size in scales]
    solves = [in_child(measure_full_solve, part, size, solver) for size in scales]
    report_model(models[0])
    memory = "memory above the imports and the mesh, GB"
    for key, label in (("processor", "processor time, s"), ("added_memory", memory)):
        print(f"  {label}")
        most = None
        for name, (small, large) in (("a full solve", solves), ("offline", models)):
            growth = large[key] / small[key] if small[key] else np.inf
            report(f"  {name}: {small[key]:.3g} to {large[key]:.3g}. Ratio", growth, at_most=most)
            most = round(growth, 1)


# The comparison, the part, and the targets.
CASES = {
    "package": (beside_rival, "package", dict(most_ratio=1.5, most_memory=3)),
    "beam": (beside_rival, "beam", dict(most_ratio=0.3, most_memory=6)),
    "beam-gamg": (beside_rival, "beam", dict(most_ratio=1.5, petsc_options={"pc_type": "gamg"})),
    "duct": (beside_rival, "duct", dict(most_ratio=1)),
    "package-in-time": (beside_rival, "package_in_time", dict(most_ratio=15)),
    "beam-two-ranks": (on_two_ranks, "beam", {}),
    "package-tenth": (from_a_tenth, "package", {}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--scale", type=float, default=1.0, help="of the cells along each axis")
    parser.add_argument("--rival-only", action="store_true", help="build no model")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {unknown.pop()}. Choose from {', '.join(CASES)}.")
    for name in options.cases or CASES:
        compare, part, targets = CASES[name]
        print(f"{name}, rtol = {PARTS[part].rtol:g}", flush=True)
        if options.rival_only:
            report_rival(part, options.scale)
        else:
            compare(part, options.scale, **targets)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        findings = MEASUREMENTS[sys.argv[2]](*json.loads(sys.argv[3]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(findings))
    else:
        main()
