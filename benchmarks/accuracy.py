"""The accuracy of `reduce` at full size, against DOLFINx's LinearProblem."""

import sys
import tempfile

import numpy as np

from harness import report

# isort: split
import advection_diffusion
import compressed_plate
import dolfinx_nlrom as nlrom
from common import random_values
from demo_scripts import definition
from matrices import Matrices, draw
from reference import Reference


def bracket_definition():
    with tempfile.TemporaryDirectory() as folder:
        return definition("bracket", output=folder)


# The definition and the tolerance.
CASES = {
    "advection-diffusion": (advection_diffusion.definition, 1e-6),
    "with-load-factor": (lambda: advection_diffusion.definition(load_factor=True), 1e-6),
    "thermal-2x2": (lambda: definition("thermal_block"), 1e-5),
    "thermal-3x3": (lambda: definition("thermal_block", cells=201, blocks=3), 1e-3),
    "plate": (compressed_plate.definition, 1e-4),
    "inclusion": (lambda: definition("inclusion"), 1e-4),
    "graetz": (lambda: definition("graetz_channel"), 1e-3),
    "elastic-block": (lambda: definition("elastic_block"), 1e-3),
    "moving-source": (lambda: definition("moving_source"), 1e-3),
    "bracket": (bracket_definition, 1e-4),
}


def measure(name, define, rtol):
    arguments = define()
    problem = nlrom.AffineProblem(**arguments)
    model = nlrom.reduce(problem, rtol)
    print(f"{name}, rtol = {rtol:g}, {Matrices(problem).size} free dofs")
    print(" ", str(model).splitlines()[0])
    uniform, harder = (
        random_values(model, 1000),
        draw(Matrices(problem).box, 1000, np.random.default_rng(1)),
    )
    for label, values in (("uniform", uniform), ("log-scale and boundary", harder)):
        solution = model.solve(values)
        report(
            f"largest relative bound, 1,000 unseen, {label}",
            solution.relative_error_bound.max(),
            at_most=rtol,
        )
    report("share certified", solution.certified.mean())
    # This asserts that no bound on the field or on an output is below its error.
    errors, effectivities = Reference(**arguments).check(model, [*uniform[:25], *harder[-25:]])
    report("largest relative error, 50 full-order solves", errors.max(), at_most=rtol)
    report("least bound / error", effectivities.min(), at_least=1)
    report("largest bound / error", effectivities.max())


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        measure(name, *CASES[name])
