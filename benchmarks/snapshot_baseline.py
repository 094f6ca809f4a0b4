"""Snapshots as cheaply as PETSc makes them: its best direct solver, with the analysis reused."""

import itertools
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from harness import report, timed
from matrices import Matrices

CANDIDATES = [
    ("petsc", {"pc_factor_mat_ordering_type": "nd"}),
    ("petsc", {"pc_factor_mat_ordering_type": "metisnd"}),
    ("petsc", {"pc_factor_mat_ordering_type": "qmd"}),
    ("superlu_dist", {}),
    *(("mumps", {"mat_mumps_icntl_7": ordering}) for ordering in (0, 2, 3, 4, 5)),
]
_PREFIXES = (f"snapshots_{number}_" for number in itertools.count())


@contextmanager
def petsc_solver(matrix, options):
    """Yield a solver of ``matrix``. It reads some ``options`` as late as its first solve."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(next(_PREFIXES))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    yield ksp
    for name in options:
        del database[name]


class Snapshots:
    """Solves with the problem's own matrices, combined in place on one sparsity pattern."""

    def __init__(self, problem, package, options):
        self.equation = Matrices(problem)
        matrices = self.equation.terms
        pattern = sum(abs(matrix) for matrix in matrices).tocsr()
        pattern.sort_indices()
        self.structure = (pattern.indptr, pattern.indices)
        self.entries = np.array([np.asarray(m[pattern.nonzero()]).ravel() for m in matrices])
        self.A = PETSc.Mat().createAIJ(pattern.shape, csr=(*self.structure, pattern.data))
        symmetric = self.equation.symmetric
        self.A.setOption(PETSc.Mat.Option.SPD, symmetric)
        kind = "cholesky" if symmetric and package != "superlu_dist" else "lu"
        self.name = f"{package} {kind} {options}"
        self.x, self.b = self.A.createVecs()
        direct = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
        with petsc_solver(self.A, direct | options) as self.ksp:
            self(self.equation.box.centre)

    def __call__(self, values):
        """The solutions less their lifts, one in each row."""
        terms, loads = len(self.entries), self.equation.loads
        solutions = np.empty((len(values), len(loads)))
        for thetas, solution in zip(self.equation.thetas(values), solutions):
            self.A.setValuesCSR(*self.structure, thetas[:terms] @ self.entries)
            self.A.assemble()
            self.b.array[:] = loads @ thetas[terms : terms + loads.shape[1]]
            self.ksp.solve(self.b, self.x)
            assert self.ksp.getConvergedReason() > 0
            solution[:] = self.x.array
        return solutions


def fastest(problem, values):
    """The candidate that solves a few of ``values`` soonest."""
    solvers = [Snapshots(problem, *candidate) for candidate in CANDIDATES]
    few = values[:: len(values) // 4]
    times = [min(timed(lambda s=solver: s(few))[0] for _ in range(2)) for solver in solvers]
    best = solvers[np.argmin(times)]
    report(f"ms a snapshot: {best.name}", 1e3 * min(times) / len(few))
    return best
