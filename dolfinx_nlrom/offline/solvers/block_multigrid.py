"""GAMG's hierarchy, applied to many loads at once.

A multigrid cycle for one load waits for its matrices to come from memory. Here one pass over each
matrix serves a whole group of loads. PETSc 3.25 does not do that in ``KSPMatSolve`` or
``PCMatApply``. For 16 loads on an elastic beam of 105,840 dofs, ``KSPMatSolve`` takes 71 ms for
each load and iteration, as a single solve does, and this file takes 6 ms.

PETSc builds the levels, and solves on the coarsest. This file copies the interpolations and the
other coarse operators, which stay distributed as they are. The finest operator is the package's own
matrix, and needs no copy. The cycle is PETSc's default: a V-cycle, in which a Chebyshev polynomial
in D^-1 A smooths before and after the coarse correction. D is the diagonal of a level's operator A.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import eigvalsh_tridiagonal

from ...kernels.sparse_product import jacobi_step
from ...kernels.vector_groups import scale_rows, zero_group
from ..discrete import csr_blocks
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix, row_starts
from ..discrete.parallel import global_sum, roll_call
from ..discrete.rectangular_matrix import RectangularMatrix
from .lockstep_cg import StoppingRule, solve_in_lockstep

# The smoother is the Chebyshev polynomial of this degree for this interval, whose ends are
# multiples of an estimate of the largest eigenvalue of D^-1 A.
_SMOOTHER_DEGREE = 2
_SMOOTHED_INTERVAL = (0.1, 1.1)
# That estimate takes so many steps of Lanczos's method, or fewer if a new vector is this short.
_LANCZOS_STEPS = 12
_LANCZOS_BREAKDOWN = 1e-8


class _Level(NamedTuple):
    """A level above the coarsest.

    Attributes:
        operator: Its matrix A.
        interpolation: The matrix P from the next coarser level to this one.
        restriction: The transpose of P.
        jacobi_weights: The smoother, as a step x += w (f - A x) for each row w, shape (degree, n).
    """

    operator: Matrix
    interpolation: RectangularMatrix
    restriction: RectangularMatrix
    jacobi_weights: np.ndarray

    def smooth(
        self, weights: np.ndarray, loads: np.ndarray, current: np.ndarray, spare: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make a step from ``current`` for each row of ``weights``. Collective.

        Both ``current`` and ``spare`` are overwritten. The one with the result is returned first.
        """
        for step_weights in weights:
            jacobi_step(*self.operator.local_arrays, step_weights, loads, current, spare)
            self.operator.add_remote_product(current, spare, -step_weights)
            current, spare = spare, current
        return current, spare


class _WorkSpace(NamedTuple):
    """The groups that a cycle needs on one level: two of its size, and one of the next level's."""

    solutions: np.ndarray
    spare: np.ndarray
    coarse_loads: np.ndarray


class BlockMultigrid:
    """CG with the V-cycle of ``pc``, for groups of loads. All methods are collective.

    Args:
        pc: A GAMG that is set up, with two levels or more, for a real space. Its matrix is
            S^-1 A S^-1, with a decoupled row for each constrained dof.
        matrix: A, on the free dofs.
        dofs: Its dofs.
        scales: The diagonal of S on the free dofs, shape (n,).
    """

    def __init__(self, pc: PETSc.PC, matrix: Matrix, dofs: Dofs, scales: np.ndarray) -> None:
        self._comm = comm = matrix.comm
        self._matrix = matrix
        self._levels: list[_Level] = []
        finest = pc.getMGLevels() - 1  # PETSc counts from the coarsest.
        for index in range(finest, 0, -1):
            rows = _owned_rows(pc.getMGInterpolation(index))
            starts = row_starts(comm, pc.getMGInterpolation(index).getLocalSize()[0])
            if index == finest:
                operator = matrix
                rows = rows[dofs.free]
                rows.data /= np.repeat(scales, np.diff(rows.indptr))
            else:
                entries = _owned_rows(pc.getMGSmoother(index).getOperators()[0])
                blocks = _split_rows(comm, entries, starts)
                operator = Matrix(comm, starts, *blocks, scales=np.ones(entries.shape[0]))
            coarse_starts = row_starts(comm, pc.getMGInterpolation(index).getLocalSize()[1])
            blocks = _split_rows(comm, rows, coarse_starts)
            interpolation = RectangularMatrix(comm, coarse_starts, *blocks)
            restriction = RectangularMatrix(
                comm, operator.starts, *interpolation.transposed_blocks()
            )
            weights = _chebyshev_weights(operator)
            self._levels.append(_Level(operator, interpolation, restriction, weights))

        roll_call(comm)
        self._coarse_solver = pc.getMGCoarseSolve()
        self._coarse_solution, self._coarse_load = self._coarse_solver.getOperators()[
            0
        ].createVecs()

    @property
    def petsc_objects(self) -> list[PETSc.Object]:
        """The distributed objects that the owner has to destroy, together with the GAMG."""
        return [self._coarse_solver, self._coarse_solution, self._coarse_load]

    def solve(self, loads: np.ndarray, rule: StoppingRule) -> np.ndarray | None:
        """Solve for at most `GROUP_SIZE` ``loads`` (n, k), as `solve_in_lockstep` does."""
        count = loads.shape[1]
        work = []
        for level in self._levels:
            fine, coarse = level.interpolation.local_block.shape
            work.append(_WorkSpace(*(zero_group(size, count) for size in (fine, fine, coarse))))
        return solve_in_lockstep(self._matrix, loads, lambda group: self._cycle(group, work), rule)

    def _cycle(self, loads: np.ndarray, work: list[_WorkSpace], depth: int = 0) -> np.ndarray:
        """Apply the V-cycle from the level at this ``depth`` to the group ``loads``.

        The result is one of the groups in ``work``.
        """
        if depth == len(self._levels):
            self._solve_coarsest(loads)
            return loads
        level = self._levels[depth]
        solutions, spare, coarse_loads = work[depth]
        weights = level.jacobi_weights
        scale_rows(weights[0], loads, solutions)  # The first step starts from zero.
        solutions, spare = level.smooth(weights[1:], loads, solutions, spare)
        level.operator.multiply_group(solutions, spare, factor=-1.0, addend=loads)
        level.restriction.multiply_group(spare, coarse_loads)
        corrections = self._cycle(coarse_loads, work, depth + 1)
        level.interpolation.multiply_group(corrections, solutions, addend=solutions)
        return level.smooth(weights, loads, solutions, spare)[0]

    def _solve_coarsest(self, loads: np.ndarray) -> None:
        """Overwrite the group ``loads`` of the coarsest level by their solutions."""
        roll_call(self._comm)
        for column in loads.T:
            self._coarse_load.array[:] = column
            self._coarse_solver.solve(self._coarse_load, self._coarse_solution)
            column[:] = self._coarse_solution.array_r.real


def _owned_rows(matrix: PETSc.Mat) -> sp.csr_matrix:
    """Return a real copy of this rank's rows of ``matrix``, with global column indices."""
    pointers, columns, entries = matrix.getValuesCSR()
    shape = (len(pointers) - 1, matrix.getSize()[1])
    return sp.csr_matrix((np.ascontiguousarray(entries.real), columns, pointers), shape)


def _split_rows(
    comm: MPI.Comm, rows: sp.csr_matrix, column_starts: np.ndarray
) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Return the local and the remote block of ``rows``, which are spoilt. Columns are global."""
    start, end = column_starts[comm.rank : comm.rank + 2].tolist()
    owned_count = end - start
    is_owned = (start <= rows.indices) & (rows.indices < end)
    # The owned columns move to the front, and all columns follow them under their global indices.
    columns = rows.indices + owned_count
    np.subtract(rows.indices, start, out=columns, where=is_owned)
    shape = (rows.shape[0], owned_count + rows.shape[1])
    widened = sp.csr_matrix((rows.data, columns, rows.indptr), shape)
    return csr_blocks.split_columns(widened, owned_count)


def _chebyshev_weights(operator: Matrix) -> np.ndarray:
    """Return the `_Level.jacobi_weights` for ``operator``. Collective.

    A step with the weights D^-1 / t multiplies the error by 1 - D^-1 A / t. So one step for each
    root t of the Chebyshev polynomial applies that polynomial, which is stable at a low degree.
    """
    diagonal = abs(operator.diagonal())
    inverse_diagonal = 1 / np.where(diagonal > 0, diagonal, 1)  # A coarse dof may be unused.
    largest = _largest_eigenvalue(operator, np.sqrt(inverse_diagonal))
    nodes = np.polynomial.chebyshev.chebpts1(_SMOOTHER_DEGREE)
    roots = largest * np.interp(nodes, (-1, 1), _SMOOTHED_INTERVAL)
    return inverse_diagonal / roots[:, None]


def _largest_eigenvalue(operator: Matrix, scaling: np.ndarray) -> float:
    """Estimate the largest eigenvalue of S A S, for S = diag(``scaling``). Collective."""
    comm = operator.comm
    vector = np.random.default_rng(comm.rank).standard_normal(len(scaling))
    vector /= np.sqrt(global_sum(comm, vector @ vector))
    previous = np.zeros(len(vector))
    diagonal, off_diagonal = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = scaling * (operator @ (scaling * vector)) - off_diagonal[-1] * previous
        diagonal.append(float(global_sum(comm, vector @ image)))
        image -= diagonal[-1] * vector
        off_diagonal.append(float(np.sqrt(global_sum(comm, image @ image))))
        if not off_diagonal[-1] > _LANCZOS_BREAKDOWN:
            break
        previous, vector = vector, image / off_diagonal[-1]
    if not np.isfinite(diagonal).all():
        return np.nan
    return float(eigvalsh_tridiagonal(diagonal, off_diagonal[1:-1])[-1])
