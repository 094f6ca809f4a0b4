"""The largest eigenpairs of a symmetric pencil, by SLEPc on the package's own operators.

These are estimates, which say what to try. `lanczos` and the inertia of a factor give proofs.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, global_max, global_sum, roll_call
from ..environment import COMPLEX_BUILD
from .linear_solver import LinearSolver, SolverError

# A real linear map, which takes and returns blocks (n, k). It may be collective.
BlockOperator: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Krylov-Schur is restarted at most so often. It then returns the pairs that have converged.
_MAX_RESTARTS = 100


class Eigenpairs(NamedTuple):
    """Some eigenvalues ``values`` (k,), and this rank's rows of their ``vectors`` (n, k)."""

    values: np.ndarray
    vectors: np.ndarray


class _PetscShell:
    """An operator as the context of a PETSc matrix or preconditioner of the type "python".

    An exception cannot pass through SLEPc. So it is put into ``errors``, a list that all shells of
    one eigenproblem share. They then become the identity, on which the iteration ends at once.
    """

    def __init__(self, operator: BlockOperator, comm: MPI.Comm, errors: list[Exception]) -> None:
        self._operator = operator
        self._comm = comm
        self._errors = errors

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the operator times ``x``. PETSc calls this for a matrix."""
        try:
            with agreed(self._comm):
                y.array[:] = x.array_r if self._errors else self._image(x.array_r[:, None])
        except Exception as error:
            self._errors.append(error)
            y.array[:] = x.array_r

    apply = mult  # PETSc calls this for a preconditioner.

    def _image(self, x: np.ndarray) -> np.ndarray:
        """Apply the real operator to one column ``x`` of PETSc's scalars, and return shape (n,).

        The start is real, and so are later vectors unless SLEPc draws a new one.
        """
        if COMPLEX_BUILD and global_max(self._comm, abs(x.imag)) > 0:
            return self._operator(np.hstack([x.real, x.imag])) @ [1, 1j]
        return self._operator(np.ascontiguousarray(x.real))[:, 0]


def largest_eigenpairs(
    left: BlockOperator,
    right: Matrix,
    solver: LinearSolver,
    dofs: Dofs,
    count: int,
    tol: float,
    seed: int = 0,
) -> Eigenpairs:
    """Solve ``left(x) = value * right @ x`` for the largest values. Collective.

    Args:
        left: A symmetric operator.
        right: A symmetric positive definite matrix.
        solver: A solver for ``right``.
        dofs: The free dofs.
        count: How many pairs to look for.
        tol: SLEPc's tolerance on the residual of a pair, relative to its value.
        seed: Selects the pseudo-random start.

    Returns:
        The pairs that have converged, at most ``count``, in falling order.

    Raises:
        SolverError: If ``right`` turns out not to be definite, or a solve fails.
    """
    comm = dofs.comm

    def apply_right(x: np.ndarray) -> np.ndarray:
        image = right @ x
        # SLEPc cannot be cleaned up after it has met a negative norm, so this comes first.
        if global_sum(comm, np.sum(x * image)) < 0:
            raise SolverError("The matrix is not positive definite.")
        return image

    errors: list[Exception] = []
    left_shell = _PetscShell(left, comm, errors)
    right_shell = _PetscShell(apply_right, comm, errors)
    solver_shell = _PetscShell(solver.solve, comm, errors)
    sizes = (len(dofs.free), dofs.size)
    start = dofs.noise(1, seed)[:, 0] / right.scales
    with ExitStack() as stack, agreed(comm):
        roll_call(comm)
        A = PETSc.Mat().createPython((sizes, sizes), left_shell, comm=comm)
        B = PETSc.Mat().createPython((sizes, sizes), right_shell, comm=comm)
        eps = SLEPc.EPS().create(comm)
        work = A.createVecRight()
        ksp = eps.getST().getKSP()
        pc = ksp.getPC()
        for petsc_object in (A, B, work, eps, ksp, pc):
            stack.callback(petsc_object.destroy)

        pose_symmetric_pencil(eps, A, B)
        roll_call(comm)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(count)
        eps.setTolerances(tol, _MAX_RESTARTS)
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(solver_shell)
        work.array[:] = start
        eps.setInitialSpace(work)
        try:
            eps.solve()
        finally:
            if errors:
                raise errors[0] from None
        return read_eigenpairs(eps, work, min(eps.getConverged(), count))


def pose_symmetric_pencil(eps: SLEPc.EPS, A: PETSc.Mat, B: PETSc.Mat) -> None:
    """Give ``eps`` the problem A x = value B x, for a symmetric A and a definite B."""
    eps.setOptionsPrefix("nlrom_eps_")
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setPurify(False)  # Only a singular B would need that.


def read_eigenpairs(eps: SLEPc.EPS, work: PETSc.Vec, count: int) -> Eigenpairs:
    """Return the first ``count`` pairs of a solved ``eps``, as real arrays. ``work`` is changed."""
    values = np.empty(count)
    vectors = np.empty((work.getLocalSize(), count), order="F")
    for i in range(count):
        values[i] = eps.getEigenpair(i, work).real
        vector = work.array_r
        if COMPLEX_BUILD:  # It is a real vector times any phase, and x^T x has twice that phase.
            vector = vector * np.exp(-0.5j * np.angle(work.tDot(work)))
        vectors[:, i] = vector.real
    return Eigenpairs(values, vectors)
