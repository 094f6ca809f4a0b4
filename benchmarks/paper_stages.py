"""The paper's advection-diffusion problem at full size: each stage beside what it replaces."""

import json
import statistics
import sys

from mpi4py import MPI

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from harness import in_ranks, median_time, peak_gigabytes, report, timed

# isort: split
import dolfinx_nlrom as nlrom
import snapshot_baseline
from advection_diffusion import SAMPLES, definition
from matrices import Matrices

MODES, LATENT_DIM = 500, 16


def warm_up():
    """Fill the caches of FFCx and Numba, which a user pays for once."""
    problem = nlrom.AffineProblem(**definition(12))
    nlrom.train(nlrom.project(problem, nlrom.eigenbasis(problem, 20)), 3, SAMPLES[::20], tol=0.1)


def scipy_modes(problem):
    """ARPACK with shift-invert, on SuperLU with its best ordering for a symmetric matrix."""
    matrices = Matrices(problem)
    mass, stiffness = matrices.mass(), matrices.product.tocsc()
    factor = splu(stiffness, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    inverse = LinearOperator(stiffness.shape, factor.solve, dtype=float)
    return eigsh(stiffness, MODES, mass, sigma=0, OPinv=inverse, tol=1e-9)[0]


def child():
    problem = nlrom.AffineProblem(**definition())
    MPI.COMM_WORLD.barrier()
    seconds, blocks = timed(lambda: nlrom.project(problem, nlrom.eigenbasis(problem, MODES)))
    nlrom.train(blocks, LATENT_DIM, SAMPLES)
    memory = MPI.COMM_WORLD.allreduce(peak_gigabytes())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([seconds, memory]))


def main():
    print("Advection-diffusion, 40,200 dofs, 16 / 500, 1,001 samples")
    runs = [[in_ranks(ranks, __file__, "child") for ranks in (1, 2)] for _ in range(3)]
    one, two = (statistics.median(run[k][0] for run in runs) for k in (0, 1))
    report("eigenbasis + project on 1 rank, 1 thread, s", one)
    report("eigenbasis + project on 2 ranks, 1 thread each, s", two)
    report("speed-up", one / two, at_least=1.4)
    report("peak memory on 1 rank, GB", max(run[0][1] for run in runs), at_most=2)
    report("peak memory summed over 2 ranks, GB", max(run[1][1] for run in runs), at_most=2)

    arguments = definition()
    set_up, problem = timed(lambda: nlrom.AffineProblem(**arguments))
    ours, basis = median_time(lambda: nlrom.eigenbasis(problem, MODES))
    theirs, values = timed(lambda: scipy_modes(problem))
    np.testing.assert_allclose(basis.eigenvalues, np.sort(values), rtol=1e-7)
    report("eigenbasis, s", ours)
    report("SciPy eigsh with shift-invert, s", theirs)
    report("speed-up", theirs / ours, at_least=4)

    projecting, blocks = median_time(lambda: nlrom.project(problem, basis))
    training, _ = median_time(lambda: nlrom.train(blocks, LATENT_DIM, SAMPLES, tol=1e-4))
    solver = snapshot_baseline.fastest(problem, SAMPLES[:, None])
    theirs, _ = timed(lambda: solver(SAMPLES[:, None]))
    report("AffineProblem (assembly, checks, the factor of M), s", set_up)
    report("project, s", projecting)
    report("train, s", training)
    report("1,001 snapshots, s", theirs)
    report("speed-up of project + train", theirs / (projecting + training), at_least=20)


if __name__ == "__main__":
    warm_up()
    child() if sys.argv[1:] == ["child"] else main()
