"""The package's Cholesky factorisation beside MUMPS's L D L^T, on the norms of real parts.

MUMPS has its best ordering, and its analysis is reused for the numerical phase that is timed.
Under ``mpiexec`` this gives the times of our factorisation and test when the ranks share them.
"""

from mpi4py import MPI

import numpy as np

from harness import report, timed
from matrices import Factor, inner_product_of

# isort: split
import dolfinx_nlrom as nlrom
import parts
from dolfinx_nlrom.offline.solvers.factor import BEST_ORDERING

COMM = MPI.COMM_WORLD
COLUMN_COUNTS = (1, 8, 64)


def least_time(task):
    """The seconds of the quicker of two runs. The first also pays for fresh memory."""
    return min(timed(task)[0] for _ in range(2))


def solve_times(solve, loads):
    return {
        f"a column in a block of {count}, ms": 1e3
        / count
        * least_time(lambda count=count: solve(loads[:, :count]))
        for count in COLUMN_COUNTS
    }


def compare(name):
    product = inner_product_of(nlrom.AffineProblem(**getattr(parts, name)()))
    M, solvers = product.matrix, product.solvers
    loads = np.asfortranarray(product.noise(max(COLUMN_COUNTS)))
    ours = {"factorisation, s": least_time(lambda: solvers(M))}
    ours |= solve_times(product.solver.solve, loads)
    ours["test of definiteness, s"] = least_time(lambda: solvers.is_definite(M))
    seconds, rough = timed(lambda: solvers.preconditioner(M))
    ours["factorisation for search directions, s"] = seconds
    ours["a direction in a block of 64, ms"] = least_time(lambda: rough.solve(loads)) * 1e3 / 64
    rough.release()

    theirs = {}
    if COMM.size == 1:
        mumps = Factor(True, BEST_ORDERING).factorize(M.local_block)
        theirs["factorisation, s"] = timed(lambda: mumps.factorize(M.local_block))[0]
        theirs |= solve_times(mumps.solve, loads)
    if COMM.rank == 0:
        print(f"The {name}, {M.size:,} dofs")
        for label, value in ours.items():
            report(label, value)
            if label in theirs:
                report("  MUMPS over ours", theirs[label] / value, at_least=1)


if __name__ == "__main__":
    compare("package")
    compare("beam")
