"""The largest eigenpairs of a symmetric pencil, by SLEPc on the package's own operators."""

from collections.abc import Callable
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, global_max, global_sum, roll_call
from ..environment import COMPLEX_BUILD
from .choice import LinearSolver
from .factor import SolverError

Operator = Callable[[np.ndarray], np.ndarray]


class _Shell:
    """An operator as a PETSc matrix or preconditioner.

    An error cannot pass through SLEPc. So it is kept, and all shells become the identity, on which
    the iteration ends at once.
    """

    def __init__(self, operator: Operator, comm: MPI.Comm, errors: list[Exception]) -> None:
        self.operator, self.comm, self.errors = operator, comm, errors

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            with agreed(self.comm):
                y.array[:] = x.array_r if self.errors else self._applied(x.array_r[:, None])
        except Exception as error:
            self.errors.append(error)
            y.array[:] = x.array_r

    def _applied(self, x: np.ndarray) -> np.ndarray:
        """The start is real, and so are later vectors unless SLEPc draws a new one."""
        if COMPLEX_BUILD and global_max(self.comm, abs(x.imag)):
            return self.operator(np.hstack([x.real, x.imag])) @ [1, 1j]
        return self.operator(np.ascontiguousarray(x.real))[:, 0]

    apply = mult


def largest_eigenpairs(
    left: Operator,
    right: Matrix,
    solver: LinearSolver,
    dofs: Dofs,
    count: int,
    tol: float,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``left(x) = value * right @ x``, where ``solver`` inverts ``right``. Collective.

    Returns:
        The values that converged, in falling order, and their vectors (n, at most count).
    """
    sizes = (len(dofs.free), dofs.size)
    errors: list[Exception] = []

    def definite(x: np.ndarray) -> np.ndarray:
        """SLEPc cannot be cleaned up after it has met a negative norm."""
        image = right @ x
        if global_sum(dofs.comm, np.sum(x * image)) < 0:
            raise SolverError("The matrix is not positive definite.")
        return image

    *shells, inverse = (_Shell(f, dofs.comm, errors) for f in (left, definite, solver.solve))
    start = dofs.noise(1, seed)[:, 0] / right.scales
    with ExitStack() as stack, agreed(dofs.comm):
        roll_call(dofs.comm)
        A, B = [PETSc.Mat().createPython((sizes, sizes), s, comm=dofs.comm) for s in shells]
        eps, x = SLEPc.EPS().create(dofs.comm), A.createVecRight()
        ksp = eps.getST().getKSP()
        pc = ksp.getPC()
        for item in (A, B, x, eps, ksp, pc):
            stack.callback(item.destroy)
        eps.setOptionsPrefix("nlrom_eps_")
        eps.setOperators(A, B)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(count)
        eps.setTolerances(tol, 100)
        eps.setPurify(False)
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(inverse)
        x.array[:] = start
        eps.setInitialSpace(x)
        try:
            eps.solve()
        finally:
            if errors:
                raise errors[0] from None
        return eigenpairs(eps, x, min(eps.getConverged(), count))


def eigenpairs(eps: SLEPc.EPS, work: PETSc.Vec, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first ``count`` values and vectors of a solved ``eps``."""
    values, vectors = np.empty(count), np.empty((work.getLocalSize(), count), order="F")
    for i in range(count):
        values[i] = eps.getEigenpair(i, work).real
        found = work.array_r
        if COMPLEX_BUILD:  # It may have any phase.
            found = found * np.exp(-0.5j * np.angle(work.tDot(work)))
        vectors[:, i] = found.real
    return values, vectors
