"""Identifying the plate's lifting from residuals, beside the snapshot-driven pipeline."""

import numpy as np

from harness import median_time, report, timed

# isort: split
import dolfinx_nlrom as nlrom
import snapshot_baseline
from compressed_plate import LATENT_DIM, NEARLY_INCOMPRESSIBLE, create_problem, definition
from matrices import Matrices, regress, vectors_of


def main():
    arguments, samples = definition(), np.linspace(-1, 0.48, 1024)[:, None]
    problem, _ = create_problem(arguments)
    print(f"The plate: {problem}")
    set_up, plain = timed(lambda: nlrom.AffineProblem(**arguments))
    modes, basis = timed(lambda: nlrom.eigenbasis(problem, 256))
    report("AffineProblem, which both need, s", set_up)
    report("eigenbasis, which both need, s", modes)

    reference, _ = median_time(lambda: plain.solve(NEARLY_INCOMPRESSIBLE), 5)
    projecting, blocks = median_time(lambda: nlrom.project(problem, basis), 5)
    training, _ = median_time(
        lambda: nlrom.train(blocks, LATENT_DIM, samples, tol=1e-3, weighting="none"), 5
    )
    report("reference solve, s", reference)
    report("project, s", projecting)
    report("train, s", training)

    # The baseline gets its reference field and its reduced operators for free.
    solver = snapshot_baseline.fastest(problem, samples)
    fit = regress(blocks, LATENT_DIM, samples, nlrom.PolynomialFeatures(), 1e-2, "galerkin")
    product = Matrices(problem).product
    theirs, _ = timed(lambda: fit(solver(samples) @ (product @ vectors_of(basis))))
    report("1,024 snapshots and the fit, s", theirs)
    report("speed-up", theirs / (reference + projecting + training), at_least=50)


if __name__ == "__main__":
    main()
