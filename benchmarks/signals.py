"""Transient models under signals that training never saw, against a time loop of DOLFINx's.

Give the names of some CASES as arguments to run only those.
"""

import sys

import numpy as np

from harness import median_time, report, timed

# isort: split
import dolfinx_nlrom as nlrom
import transients
from demo_scripts import definition
from matrices import Matrices, draw
from time_loop import TimeLoop, unseen_signals

RTOL, SAMPLES = 1e-4, 400
CASES = {
    "thermal-block": transients.thermal_block,
    "advection-diffusion": transients.advection,
    "cookies": lambda: definition("cookies"),
    "fine-steps": lambda: transients.thermal_block(steps=1000),
    "crank-nicolson": lambda: transients.thermal_block() | {"scheme": "crank_nicolson"},
}


def main(name):
    arguments = CASES[name]()
    problem, loop = nlrom.TransientProblem(**arguments), TimeLoop(**arguments)
    seconds, model = timed(lambda: nlrom.reduce(problem, RTOL))
    print(f"{name}: {model.latent_dim} vectors")
    report("reduce, s", seconds)
    box = Matrices(problem).box.leading(len(model.parameters))
    values, (signal,) = draw(box, SAMPLES, np.random.default_rng(3)), model.inputs
    excess = []
    for kind, shape in unseen_signals(problem.times).items():
        solution = model.solve(values, {signal: shape})
        assert solution.certified.all()
        bounds = solution.relative_error_bound
        report(f"largest relative bound, {kind}", bounds.max(), at_most=RTOL)
        for row in values[[bounds.argmax(), bounds.argmin(), -1]]:
            excess.append(loop.check(model, row, {signal: shape})[1])
    report("bound / error, least", min(excess), at_least=1)
    report("bound / error, most", max(excess))
    query = values[-1:], {signal: shape}
    report("a query, ms", 1e3 * median_time(lambda: model.solve(*query), 21)[0])


if __name__ == "__main__":
    nlrom.reduce(nlrom.TransientProblem(**transients.thermal_block(16)))  # Loads the kernels.
    for name in sys.argv[1:] or CASES:
        main(name)
