"""Sparse direct factors that each rank holds whole.

A distributed factor of a matrix that fits on one rank solves more slowly than a sequential one.
So the ranks share out right-hand sides, and not the factor.
"""

import ctypes

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from ..discrete.complex_pairs import SCALAR, paired, unpaired, unpaired_matrix
from ..discrete.matrix import ROUNDING, SYMMETRY_TOLERANCE, Matrix, petsc_dense
from ..discrete.parallel import agreed, alltoall
from ..environment import COMPLEX_BUILD
from .mumps_errors import SINGULAR_CODES, mumps_error

# MUMPS's extra room for pivoting, in percent, and its codes for having too little.
SPARE_ROOM = (40, 200, 1000, 5000, 25000)
_OUT_OF_ROOM = (-8, -9)


class SolverError(RuntimeError):
    """A matrix could not be factored, or a solve did not converge."""


def raise_mumps_failure(status: int) -> None:
    """Raise the error that MUMPS's INFOG(1) stands for, if that ``status`` is negative."""
    if status in SINGULAR_CODES:
        raise SolverError("The matrix is singular.")
    if status < 0:
        raise mumps_error(status)


def sequential(matrix: sp.csr_matrix) -> PETSc.Mat:
    """A SciPy CSR matrix as a PETSc matrix of this rank, with every diagonal entry stored."""
    if not matrix.diagonal().all():
        entries, index = matrix.tocoo(), np.arange(matrix.shape[0])
        places = (np.append(entries.row, index), np.append(entries.col, index))
        matrix = sp.csr_matrix((np.append(entries.data, 0.0 * index), places), matrix.shape)
    matrix.sort_indices()
    parts = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType))
    values = matrix.data.astype(SCALAR, copy=False)
    return PETSc.Mat().createAIJ(matrix.shape, csr=(*parts, values), comm=PETSc.COMM_SELF)


class Factor:
    """MUMPS on this rank alone. ``ordering`` is its ICNTL(7), and ``width`` that of the `FullOrderSpace`."""

    def __init__(self, symmetric: bool, ordering: int, width: int = 1) -> None:
        self.symmetric, self.ordering, self._width = symmetric, ordering, width
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        self._matrix = PETSc.Mat()
        self._spare = SPARE_ROOM[0]

    def _new_pc(self) -> PETSc.PC:
        pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOptionsPrefix("nlrom_factor_")
        pc.setType("cholesky" if self.symmetric else "lu")
        pc.setFactorSolverType("mumps")
        pc.setOperators(self._matrix)
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(7, self.ordering)
        pc.getFactorMatrix().setMumpsIcntl(14, self._spare)
        return pc

    def factorize(self, matrix: sp.csr_matrix) -> "Factor":
        """Factor a SciPy CSR ``matrix``. The analysis is reused if the pattern is as before."""
        if self._width == 2:  # MUMPS can use A = A^T, which waves have, but not A = A^H.
            matrix = unpaired_matrix(matrix)
            if (symmetric := _is_complex_symmetric(matrix)) != self.symmetric:
                self.symmetric, self._pattern = symmetric, None
        new = sequential(matrix)
        pattern = new.getValuesCSR()[:2]
        reuse = self._pattern is not None and all(map(np.array_equal, pattern, self._pattern))
        for spare in (spare for spare in SPARE_ROOM if spare >= self._spare):
            if reuse:
                new.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                self._matrix, self._pattern, self._spare = new, pattern, spare
                self._pc = self._new_pc()
            self._pc.setUp()
            status = self._pc.getFactorMatrix().getMumpsInfog(1)
            if status not in _OUT_OF_ROOM:
                break
            reuse = False  # PETSc keeps a failed factor failed.
        if status < 0:
            self._pattern = None
            raise_mumps_failure(status)
        return self

    @property
    def negative_count(self) -> int:
        """The number of negative eigenvalues of a symmetric matrix, by Sylvester's law.

        MUMPS counts them in the real build only.
        """
        assert not COMPLEX_BUILD
        return int(self._pc.getFactorMatrix().getMumpsInfog(12))

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for ``vectors`` (N, k), with the matrix or its transpose."""
        if self._width == 2:
            right = unpaired(vectors)
            return paired(
                self._solve(right.conj(), True).conj() if transposed else self._solve(right)
            )
        if not COMPLEX_BUILD:
            return self._solve(vectors, transposed)
        half, rest = np.array_split(vectors, 2, axis=1)  # Two real columns make a complex one.
        right = half.astype(SCALAR, "F")
        right.imag[:, : rest.shape[1]] = rest
        found = self._solve(right, transposed)
        return np.vstack([found.real.T, found.imag.T[: rest.shape[1]]]).T

    def _solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        solutions = np.empty(vectors.shape, SCALAR, order="F")
        if vectors.size:
            factor = self._pc.getFactorMatrix()
            factor.setMumpsIcntl(9, int(self.symmetric or not transposed))
            factor.matSolve(petsc_dense(np.asfortranarray(vectors)), petsc_dense(solutions))
        return solutions

    def inverse_at(self, pattern: sp.csr_array) -> sp.csr_array | None:
        """The inverse's entries at a symmetric ``pattern``, or None if PETSc cannot be asked.

        MUMPS visits only the parts of the factor that these need. petsc4py does not wrap the call.
        """
        if COMPLEX_BUILD:
            return None
        try:
            call = ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose
        except (OSError, AttributeError):
            return None
        pattern.sort_indices()
        indices = [part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices)]
        wanted = PETSc.Mat().createAIJ(
            pattern.shape, csr=(*indices, np.full(pattern.nnz, np.nan)), comm=PETSc.COMM_SELF
        )
        factor = self._pc.getFactorMatrix()
        failed = call(ctypes.c_void_p(factor.handle), ctypes.c_void_p(wanted.handle))
        factor.setMumpsIcntl(30, 0)
        found = sp.csr_array(wanted.getValuesCSR()[::-1], pattern.shape)
        return None if failed or not np.isfinite(found.data).all() else found


def _is_complex_symmetric(matrix: sp.csr_matrix) -> bool:
    """Whether |A_ij - A_ji| is rounding beside |A_ij| + sqrt(|A_ii A_jj|), in any units."""
    excess = (abs(matrix - matrix.T) - SYMMETRY_TOLERANCE * abs(matrix)).tocoo()
    roots = np.sqrt(abs(matrix.diagonal()))
    return bool((excess.data <= SYMMETRY_TOLERANCE * roots[excess.row] * roots[excess.col]).all())


def has_positive_pivots(matrix: sp.csr_matrix, width: int) -> bool:
    """Whether the symmetric ``matrix`` is definite, by SuperLU's elimination without pivoting.

    This serves the complex build, in which MUMPS gives no inertia.
    """
    if width == 2:
        matrix = unpaired_matrix(matrix)
        # So little is within the slack of a proof, and real arithmetic is three times as fast.
        roots = np.sqrt(matrix.diagonal().real)
        if (abs(matrix.imag) @ (1 / roots) <= 2 * ROUNDING * roots).all():
            matrix = sp.csr_matrix(matrix.real, copy=True)
    ordering = "MMD_AT_PLUS_A"
    if PETSc.Sys.hasExternalPackage("metis") and matrix.shape[0] > 2000:
        order = sequential(matrix).getOrdering("metisnd")[0].getIndices()
        matrix, ordering = matrix[order][:, order], "NATURAL"
    try:
        factor = splu(
            matrix.tocsc(), ordering, 0.0, options={"SymmetricMode": True, "Equil": False}
        )
    except RuntimeError:  # It is singular.
        return False
    return np.array_equal(factor.perm_r, factor.perm_c) and bool(
        (factor.U.diagonal().real > 0).all()
    )


# Nested dissection takes longer to analyse than minimum degree, and is faster from then on.
QUICK_ORDERING, BEST_ORDERING = 2, 7


class SharedFactor:
    """A factor of ``matrix`` on every rank, each of which solves for some columns. Collective."""

    def __init__(self, matrix: Matrix, ordering: int, width: int) -> None:
        self.comm, self.starts = matrix.comm, matrix.starts
        whole, symmetric = matrix.gather(), matrix.is_symmetric
        with agreed(self.comm):
            self.factor = Factor(symmetric, ordering, width).factorize(whole)

    def solve_roughly(self, vectors: np.ndarray, enough: float) -> np.ndarray:
        """`solve`: a factor has nothing to gain from a tolerance."""
        return self.solve(vectors)

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for this rank's rows of ``vectors`` (n, k), with the matrix or its transpose."""
        if self.comm.size == 1:
            return self.factor.solve(vectors, transposed)
        whole = np.hstack(alltoall(self.comm, np.array_split(vectors.T, self.comm.size))).T
        with agreed(self.comm):
            solutions = self.factor.solve(whole, transposed)
        return distribute_by_rows(self.comm, self.starts, solutions)

    def release(self) -> None:
        """Free the factor."""
        del self.factor


def distribute_by_rows(comm: MPI.Comm, starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Turn each rank's whole ``columns`` (N, k) into each rank's rows of all of them."""
    if comm.size == 1:
        return columns
    return np.vstack(alltoall(comm, np.split(columns.T, starts[1:-1], axis=1))).T
