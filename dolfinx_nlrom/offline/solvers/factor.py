"""Sparse direct factors by MUMPS, on one rank.

They serve the matrices that `cholesky` cannot: unsymmetric, indefinite and complex ones. They also
count the negative eigenvalues of a symmetric matrix.
"""

from typing import Self

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..discrete.complex_pairs import SCALAR, paired, unpaired, unpaired_matrix
from ..discrete.matrix import SYMMETRY_TOLERANCE, petsc_dense
from ..environment import COMPLEX_BUILD
from .mumps_errors import OUT_OF_ROOM_CODES, SPARE_ROOM, raise_mumps_failure

# The positions in MUMPS's array of controls, ICNTL.
_ICNTL_ORDERING = 7
_ICNTL_NOT_TRANSPOSED = 9
_ICNTL_SPARE_ROOM = 14
# The positions in its array of results, INFOG.
INFOG_STATUS = 1
_INFOG_NEGATIVE_PIVOTS = 12

# Values of ICNTL(7). The first is a variant of minimum degree. The second leaves the choice to
# MUMPS, whose nested dissection takes longer to analyse, and is faster from then on.
QUICK_ORDERING = 2
BEST_ORDERING = 7


class Factor:
    """A factorisation by MUMPS, on this rank alone. `factorize` gives it its matrix.

    Args:
        symmetric: Whether to compute L D L^T, and not L U. In a complex problem each matrix
            decides this for itself.
        ordering: `QUICK_ORDERING` or `BEST_ORDERING`.
        rows_per_dof: Two if matrices and vectors hold complex numbers as pairs, and else one.

    Example:
        >>> matrix = sp.csr_matrix([[2.0, 0.0], [0.0, -4.0]])
        >>> Factor(True, QUICK_ORDERING).factorize(matrix).solve(np.ones((2, 1))).ravel()
        array([ 0.5 , -0.25])
    """

    def __init__(self, symmetric: bool, ordering: int, rows_per_dof: int = 1) -> None:
        self.symmetric = symmetric
        self.ordering = ordering
        self._is_complex = rows_per_dof == 2
        self._matrix = PETSc.Mat()
        # The row pointers and columns that the analysis was made for, or None if there is none.
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        self._spare_room = SPARE_ROOM[0]

    def factorize(self, matrix: sp.csr_matrix) -> Self:
        """Factor ``matrix``, and return this object.

        The analysis of the last matrix is reused if this one has the same sparsity pattern. If
        pivoting fills MUMPS's work arrays, it starts again with more room.

        Raises:
            SolverError: If the matrix is singular.
        """
        if self._is_complex:
            matrix = unpaired_matrix(matrix)
            # MUMPS can use A = A^T, which waves have, but not A = A^H.
            symmetric = _is_complex_symmetric(matrix)
            if symmetric != self.symmetric:
                self.symmetric = symmetric
                self._pattern = None
        new_matrix = to_sequential_petsc(matrix)
        pattern = new_matrix.getValuesCSR()[:2]
        can_reuse = self._pattern is not None and all(map(np.array_equal, pattern, self._pattern))
        for spare_room in SPARE_ROOM[SPARE_ROOM.index(self._spare_room) :]:
            if can_reuse:
                new_matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                self._matrix = new_matrix
                self._pattern = pattern
                self._spare_room = spare_room
                self._pc = self._new_pc()
            self._pc.setUp()
            status = self._pc.getFactorMatrix().getMumpsInfog(INFOG_STATUS)
            if status not in OUT_OF_ROOM_CODES:
                break
            can_reuse = False  # PETSc keeps a failed factor failed.
        if status < 0:
            self._pattern = None
            raise_mumps_failure(status)
        return self

    def _new_pc(self) -> PETSc.PC:
        """Return PETSc's handle on MUMPS for the present matrix, which is not yet factored."""
        pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOptionsPrefix("nlrom_factor_")
        pc.setType("cholesky" if self.symmetric else "lu")
        pc.setFactorSolverType("mumps")
        pc.setOperators(self._matrix)
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(_ICNTL_ORDERING, self.ordering)
        pc.getFactorMatrix().setMumpsIcntl(_ICNTL_SPARE_ROOM, self._spare_room)
        return pc

    @property
    def negative_count(self) -> int:
        """The number of negative eigenvalues of a symmetric matrix.

        By Sylvester's law it is that of the negative pivots. MUMPS counts them in the real build
        only.
        """
        assert not COMPLEX_BUILD
        return int(self._pc.getFactorMatrix().getMumpsInfog(_INFOG_NEGATIVE_PIVOTS))

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return A^-1 ``vectors``, or A^-T ``vectors`` if ``transposed``. The shape is (N, k)."""
        if self._is_complex:
            return self._solve_complex_problem(vectors, transposed)
        if COMPLEX_BUILD:
            return self._solve_two_columns_in_one(vectors, transposed)
        return self._solve_in_petsc(vectors, transposed)

    def _solve_complex_problem(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for pairs of real rows. The transpose of their matrix stands for the adjoint."""
        loads = unpaired(vectors)
        if transposed:
            return paired(self._solve_in_petsc(loads.conj(), transposed=True).conj())
        return paired(self._solve_in_petsc(loads, transposed=False))

    def _solve_two_columns_in_one(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve a real problem in the complex build. Two real columns make one complex column."""
        real_parts, imaginary_parts = np.array_split(vectors, 2, axis=1)
        pair_count = imaginary_parts.shape[1]
        loads = real_parts.astype(SCALAR, order="F")
        loads.imag[:, :pair_count] = imaginary_parts
        solutions = self._solve_in_petsc(loads, transposed)
        return np.vstack([solutions.real.T, solutions.imag.T[:pair_count]]).T

    def _solve_in_petsc(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for ``loads`` (N, k) that have PETSc's type of scalar."""
        solutions = np.empty(loads.shape, SCALAR, order="F")
        if loads.size:
            factor = self._pc.getFactorMatrix()
            factor.setMumpsIcntl(
                _ICNTL_NOT_TRANSPOSED, 1 if self.symmetric or not transposed else 0
            )
            factor.matSolve(petsc_dense(np.asfortranarray(loads)), petsc_dense(solutions))
        return solutions


def to_sequential_petsc(matrix: sp.csr_matrix) -> PETSc.Mat:
    """Return ``matrix`` as a PETSc matrix of this rank, with every diagonal entry stored."""
    if not matrix.diagonal().all():
        entries = matrix.tocoo()
        diagonal = np.arange(matrix.shape[0])
        rows = np.append(entries.row, diagonal)
        columns = np.append(entries.col, diagonal)
        values = np.append(entries.data, np.zeros(len(diagonal)))
        matrix = sp.csr_matrix((values, (rows, columns)), matrix.shape)
    matrix.sort_indices()
    pointers = matrix.indptr.astype(PETSc.IntType)
    columns = matrix.indices.astype(PETSc.IntType)
    values = matrix.data.astype(SCALAR, copy=False)
    return PETSc.Mat().createAIJ(
        matrix.shape, csr=(pointers, columns, values), comm=PETSc.COMM_SELF
    )


def _is_complex_symmetric(matrix: sp.csr_matrix) -> bool:
    """Return whether |A_ij - A_ji| is rounding beside |A_ij| + sqrt(|A_ii A_jj|), in any units."""
    excess = (abs(matrix - matrix.T) - SYMMETRY_TOLERANCE * abs(matrix)).tocoo()
    scales = np.sqrt(abs(matrix.diagonal()))
    return bool((excess.data <= SYMMETRY_TOLERANCE * scales[excess.row] * scales[excess.col]).all())
