"""The transient thermal block beside pyMOR's POD-greedy, on the same matrices and steps.

pyMOR is trained for one signal, the unit step, and is given the coercivity bound and its fastest
solver. Each number of POD modes a trajectory in MODES is tried, and the quickest one counts. Give
other numbers as arguments.
"""

import sys
import tracemalloc

import numpy as np

from harness import median_time, microseconds, report, timed

# isort: split
from pymor.algorithms.greedy import rb_greedy
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor

import dolfinx_nlrom as nlrom
import transients
from common import random_values
from matrices import Matrices, draw
from pymor_baseline import fastest_solver
from time_loop import unseen_signals

RTOL, STEPS, SAMPLES, MODES = 1e-4, 100, 200, (3, 5, 8)


def pod_greedy(matrices, solvers, samples, atol, modes):
    *terms, mass = map(NumpyMatrixOperator, matrices.terms)
    thetas = [ProjectionParameterFunctional("mu", 4, i) for i in range(4)]
    full = InstationaryModel(
        1.0,
        mass.source.zeros(),
        LincombOperator(terms, thetas),
        NumpyMatrixOperator(matrices.loads[:, :1]),
        mass=mass,
        time_stepper=ImplicitEulerTimeStepper(STEPS, solver=solvers[0]()),
        products={"l2": mass},
    )
    reductor = ParabolicRBReductor(
        full,
        product=NumpyMatrixOperator(matrices.product.copy(), solver=solvers[1]()),
        coercivity_estimator=MinThetaParameterFunctional(thetas, full.parameters.parse([0.55] * 4)),
        check_orthonormality=False,
    )
    training = [full.parameters.parse(row) for row in samples]
    found = rb_greedy(full, reductor, training, atol=atol, extension_params={"pod_modes": modes})
    return found["rom"], found["extensions"]


def main(all_modes):
    nlrom.reduce(nlrom.TransientProblem(**transients.thermal_block(16)))  # Loads the kernels.
    arguments = transients.thermal_block(100, STEPS)
    runs = []
    for _ in range(3):  # A new problem each time, so that nothing is cached.
        set_up, problem = timed(lambda: nlrom.TransientProblem(**arguments))
        runs.append(timed(lambda problem=problem: nlrom.reduce(problem, RTOL)))
    seconds, model = sorted(runs, key=lambda run: run[0])[1]
    print(problem, model, sep="\n")
    report("offline: TransientProblem, s", set_up)
    report("offline: reduce, s", seconds)
    values, signals = random_values(model, 20), unseen_signals(problem.times)
    report("a full trajectory, s", median_time(lambda: problem.solve(values[0], {"power": 1}))[0])

    matrices = Matrices(problem)
    samples = draw(matrices.box.leading(4), SAMPLES, np.random.default_rng(0))
    for name, signal in signals.items():
        bounds = model.solve(samples, {"power": signal}).relative_error_bound
        report(f"largest relative bound, {name}", bounds.max(), at_most=RTOL)
    # pyMOR's tolerance is absolute. The mean norm asks less of it than a relative bound does.
    step = model.solve(samples, {"power": 1})
    atol = RTOL * np.mean(step.error_bound / step.relative_error_bound)
    example = sum(matrices.terms)
    found = [fastest_solver(example, True, 2, 100), fastest_solver(matrices.product, True, 1, 100)]
    print(f"  pyMOR steps with {found[0][0]}; product: {found[1][0]}")
    tried = []
    for modes in all_modes:
        makers = [maker for _, maker in found]
        took, (rom, count) = timed(
            lambda m=modes, s=makers: pod_greedy(matrices, s, samples, atol, m)
        )
        report(f"offline: pyMOR, {count} trajectories, {rom.solution_space.dim} vectors, s", took)
        tried.append((took, rom))
    theirs = min(took for took, _ in tried)
    report("  speed-up", theirs / seconds, at_least=8)
    report("  speed-up, counting TransientProblem too", theirs / (seconds + set_up))

    rom = min((rom for _, rom in tried), key=lambda rom: rom.solution_space.dim)
    parsed = [rom.parameters.parse(row) for row in values]
    noise = np.random.default_rng(0).normal(size=(64, 10 * STEPS + 1))
    one, longer = noise[0, : STEPS + 1], noise[0]
    theirs, ours, tenfold, shared = microseconds(
        [
            (
                lambda: [
                    rom.compute(solution=True, solution_error_estimate=True, mu=m) for m in parsed
                ],
                20,
            ),
            (lambda: [model.solve(row, {"power": one}) for row in values], 20),
            (lambda: [model.solve(row, {"power": longer}) for row in values], 20),
            (lambda: model.solve(values[0], {"power": noise[:, : STEPS + 1]}), 64),
        ]
    )
    report("online: pyMOR, a trajectory with its bound, us", theirs)
    report("online: ours, us", ours)
    report("  speed-up", theirs / ours, at_least=5)
    report("  time for ten times the steps, over that", tenfold / ours, at_most=11)
    report("  a signal in a batch of 64 at one parameter value, us", shared)
    tracemalloc.start()
    model.solve(values[0], {"power": 1}, steps=100_000)
    report("  peak memory for 100,000 steps, MB", tracemalloc.get_traced_memory()[1] / 1e6)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or MODES)
