"""The inner product M: norms, dual norms, and bounds on what rounding can do to them.

Most bounds here come from two diagonal matrices, which enclose M:

    minorant W  <=  M  <=  majorant

The minorant turns a sum of squares into a bound on a dual norm, |f|_* <= |W^-1/2 f|. That is crude,
by up to the root of M's condition number, but it needs no solve, and it is sharp enough for
vectors of the size of rounding. `docs/bound.md` has the model of rounding, and says where each
number goes. |A| is the matrix of the absolute values of A's entries.
"""

import copy
from typing import Self
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ...common.timing import timed_step
from ..discrete.matrix import ROUNDING, Matrix
from ..discrete.parallel import allgather, global_any, global_max, global_sum
from ..discrete.scaling import field_scales
from .choice import SolverFactory
from .diagonal_minorant import RISK, DiagonalMinorant, MinorantProver, bound_from_random_vectors
from .krylov import KrylovSolver
from .linear_solver import LinearSolver, SolverError
from .shared_factor import SharedFactor

# The least relative error allowed for in each entry of a matrix, and in its product with a vector.
# It is eight roundings, whose errors would all have to have one sign to reach it.
ALLOWANCE = 4 * ROUNDING
# The symmetric part has the same norm, so this only tells a mistake from the cancellation inside an
# element, as in the divergence of a BDM function that has none.
_MAX_ASYMMETRY = 1e-10
# The error of a residual in twice the precision, as a share of the rounding of a plain product.
# It holds for rows of up to 4,000 entries.
_COMPENSATED_SHARE = 1e-9


class InnerProduct:
    """A matrix that is proved symmetric positive definite, with its solver.

    Its construction and its methods are collective. Vectors and functionals are given as the
    columns of a block (n, k), and a result has one entry for each column.

    Args:
        matrix: M on the free dofs.
        solvers: Makes the solver for M, and later ones.
        allowance: The relative error to allow for in the entries of all matrices.
        name: What messages call the matrix.
        cure: What they advise if it is not definite.

    Attributes:
        solver: Solves with M.
        minorant: The entries (n,) of a positive diagonal matrix W with M >= W.
        risk: The chance that this or a later proof is false. It is one for a mere estimate.
        distortion: How far rounding can change a squared norm, relatively. It is below a half.
        field_scales: The `scaling.field_scales` of the free dofs, shape (n,). A smooth vector is
            near their reciprocals.

    Raises:
        ValueError: If the matrix is not symmetric, or cannot be proved definite.
    """

    def __init__(
        self, matrix: Matrix, solvers: SolverFactory, allowance: float, name: str, cure: str
    ) -> None:
        if not matrix.asymmetry <= _MAX_ASYMMETRY:
            raise ValueError(f"{name} is not symmetric. Use its symmetric part, or leave it out.")
        self.matrix = matrix = matrix.symmetric_part()
        self.solvers = solvers
        self.dofs = solvers.dofs
        self.comm = matrix.comm
        self.allowance = allowance
        self._amplifications: WeakKeyDictionary[Matrix, np.ndarray] = WeakKeyDictionary()

        if global_any(self.comm, matrix.diagonal() < 0):
            raise ValueError(f"{name} has a negative diagonal entry, so it is not coercive. {cure}")
        refusal = f"{name} is singular, indefinite, or too ill-conditioned to tell. {cure}"
        if global_any(self.comm, matrix.diagonal() == 0):
            raise ValueError(refusal)
        self._dof_scales = np.sqrt(matrix.diagonal())
        self.field_scales = field_scales(self.dofs, self._dof_scales)[self.dofs.free]

        try:
            self.solver: LinearSolver = solvers(matrix)
        except SolverError:
            raise ValueError(refusal) from None
        if not solvers.factor_fits:
            self.solver.keep_for_next_call()  # The next call would build the same multigrid again.
        if self._is_plainly_indefinite():
            raise ValueError(refusal)

        self._majorant = self.majorant(matrix)
        self.minorant, self.risk = self._prove_minorant(name)
        # This keeps the distortion below a half, and refuses a NaN too.
        if global_any(self.comm, ~(self.minorant > 8 * allowance * self._majorant)):
            raise ValueError(refusal)
        self.distortion = 4 * allowance * self.diagonal_ratio(self._majorant)
        self._amplification = self.amplification(matrix)

    def _is_plainly_indefinite(self) -> bool:
        """Return whether a factor shows that M is not definite, sooner than the minorant would."""
        if self.solver.is_direct:
            return not self.solver.proves_definite
        return self.solvers.factor_fits and not self.solvers.is_definite(self.matrix)

    @timed_step("stability")
    def _prove_minorant(self, name: str) -> DiagonalMinorant:
        """Prove the minorant. The message of a failed solve calls the matrix by its ``name``."""
        prover = MinorantProver(
            matrix=self.matrix,
            solver=self.solver,
            solvers=self.solvers,
            field_scales=self.field_scales,
            majorant=self._majorant,
            rounding_share=2 * ALLOWANCE,
        )
        try:
            return prover.prove()
        except SolverError as error:
            raise SolverError(
                f"{error} It was solving with {name}, which may be singular."
            ) from None

    def replicated(self) -> Self:
        """Return a copy that each rank holds whole. The solver must be direct, and is shared."""
        assert isinstance(self.solver, SharedFactor)

        def whole(rows: np.ndarray) -> np.ndarray:
            return np.concatenate(allgather(self.comm, rows))

        replica = copy.copy(self)
        replica.comm = MPI.COMM_SELF
        replica.matrix = self.matrix.replicated()
        replica.dofs = self.dofs.replicated()
        replica.solver = self.solver.replicated()
        replica.solvers = self.solvers.replicated(replica.dofs)
        replica.minorant = whole(self.minorant)
        replica.field_scales = whole(self.field_scales)
        replica._dof_scales = whole(self._dof_scales)
        replica._majorant = whole(self._majorant)
        replica._amplification = whole(self._amplification)
        return replica

    def prepare_solves(self, count: int) -> None:
        """Change from multigrid to a factor of M, if ``count`` more right-hand sides pay for it."""
        if self.solvers.expect_loads(self.matrix, count):
            self.solver.release()
            self.solver = self.solvers(self.matrix)

    # Vectors and their norms.

    def noise(self, count: int, seed: int = 0) -> np.ndarray:
        """Return pseudo-random vectors (n, count), in which all fields have like norms."""
        return self.dofs.noise(count, seed) / self.field_scales[:, None]

    def smooth_vector(self, enough: float = 0.0) -> np.ndarray:
        """Return M^-1 f (n, 1) for a uniform load f, to the relative residual ``enough``."""
        load = self.matrix.diagonal() / self.field_scales
        return self.solver.solve_roughly(load[:, None], enough)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the inner products (j, k) of the columns of ``left`` (n, j) and ``right``."""
        return global_sum(self.comm, left.T @ (self.matrix @ right))

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """Return sqrt(x^T M x) for each column x."""
        squares = global_sum(self.comm, np.einsum("ij,ij->j", vectors, self.matrix @ vectors))
        return np.sqrt(np.maximum(squares, 0))

    def weighted_norms(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return sqrt(sum over i of weights_i x_i^2) for each column x."""
        return np.sqrt(global_sum(self.comm, np.einsum("i,ij,ij->j", weights, vectors, vectors)))

    # Bounds on dual norms.

    def crude_dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        """Return |W^-1/2 f| >= |f|_* for each column f. It takes no solve, and suits tiny ones."""
        return self.weighted_norms(functionals, 1 / self.minorant)

    def solved_dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        """Return |x| + |f - M x|_* >= |f|_* for each column f, with x near M^-1 f. It is sharp."""
        # The crude norm overstates a residual by up to this root, and the solve allows for that.
        enough = 0.1 / np.sqrt(self.diagonal_ratio(self._majorant))
        x = self.solver.solve_roughly(functionals, enough)
        defects = self.crude_dual_norms(functionals - self.matrix @ x) + self.matvec_rounding(x)
        return (1 + self.distortion) * self.norms(x) + defects

    def sparse_dual_norms(self, rows: sp.csr_array) -> np.ndarray:
        """Return a sharp bound on |f|_* for each of the ``rows`` (m, n), which have few entries.

        A Cholesky factor L gives |f|_*^2 as |L^-1 f|^2. The computed value is exact for a matrix
        that differs from M by the rounding of the factorisation and of the substitution, which
        four times the distortion covers.
        """
        if isinstance(self.solver, SharedFactor) and self.solver.proves_definite:
            return np.sqrt((1 + 4 * self.distortion) * self.solver.inverse_forms(rows))
        norms = np.empty(rows.shape[0])
        for chunk in self.dofs.column_chunks(len(norms)):
            norms[chunk] = self.solved_dual_norms(rows[chunk].toarray().T)
        return norms

    def precise_representers(self, functionals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x = M^-1 f for each column f, and a bound on |f - M x|_* for a high contrast.

        The `matvec_rounding` of M x is about the distortion times |x|. To stay below that, the
        residuals are summed in twice the precision, x is refined once, and the last residual r is
        solved for:

            |r|_* <= (1 + distortion) |c| + `crude_dual_norms`(r - M c) + roundings,   c = M^-1 r
        """
        x = self.solver.solve(functionals)
        x += self.solver.solve(self.matrix.residual(functionals, x))
        r = self.matrix.residual(functionals, x)
        c = self.solver.solve(r)
        defects = (1 + self.distortion) * self.norms(c) + self.matvec_rounding(c)
        defects += self.crude_dual_norms(r - self.matrix @ c) + ROUNDING * self.crude_dual_norms(r)
        defects += _COMPENSATED_SHARE * self.matvec_rounding(x)
        return x, defects + self.storage_rounding(x)

    # Bounds on the rounding in vectors.

    def amplification(self, matrix: Matrix) -> np.ndarray:
        """Return weights (n,) with which `weighted_norms` of x bounds |B x|_*, for any |B| <= |A|.

        For any positive s, and r = |A| (1 / s), Cauchy and Schwarz give
        (|A| |x|)_i^2 <= r_i sum_j |A_ij| s_j x_j^2. Put into `crude_dual_norms`, that is the
        weights s * (|A|^T (r / W)). They vanish where A does, and so does its rounding. Here s is
        the root of the `majorant` of A, which balances dofs of different units. The weights are
        kept for as long as the ``matrix`` A lives.
        """
        if matrix not in self._amplifications:
            absolute = abs(matrix)
            transpose = abs(matrix.transpose_or_self())
            scales = self._dof_scales
            majorant = scales * np.maximum(absolute @ (1 / scales), transpose @ (1 / scales))
            s = np.sqrt(np.where(majorant > 0, majorant, 1.0))
            r = absolute @ (1 / s)
            self._amplifications[matrix] = s * (transpose @ (r / self.minorant))
        return self._amplifications[matrix]

    def matvec_rounding(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return a bound on the dual norm of the rounding in A x, for each column x.

        ``weights`` is the `amplification` of A. By default A is M.
        """
        if weights is None:
            weights = self._amplification
        return self.allowance * self.weighted_norms(vectors, weights)

    def gram_rounding(self, vectors: np.ndarray) -> np.ndarray:
        """Return numbers e (k,) for which e_i e_j bounds the rounding of entry i, j of `gram`.

        That rounding is at most ALLOWANCE |x|^T |M| |y|, and |M| is below its `majorant`.
        """
        return np.sqrt(ALLOWANCE) * self.weighted_norms(vectors, self._majorant)

    @property
    def storage_share(self) -> float:
        """A bound on the relative change of a vector in the norm when its entries are rounded.

        That change is at most ALLOWANCE sqrt(c), if the `majorant` of M is at most c M.
        """
        return float(np.sqrt(ALLOWANCE * self.distortion / 4))

    def storage_rounding(self, vectors: np.ndarray) -> np.ndarray:
        """Return a bound on the norm of the rounding in each column, as a sum of unit vectors."""
        return self.storage_share * self.norms(vectors)

    # Other matrices A, held against M.

    def majorant(self, matrix: Matrix) -> np.ndarray:
        """Return a diagonal (n,) that is above every symmetric B with |B| <= |A|.

        It is s * (|A| (1 / s)), where s is the root of M's diagonal.
        """
        return matrix.majorant(self._dof_scales)

    def diagonal_ratio(self, diagonal: np.ndarray) -> float:
        """Return a number c >= 0 with diag(``diagonal``) <= c M."""
        return global_max(self.comm, diagonal / self.minorant)

    def scaled_row_sum(self, matrix: Matrix) -> float:
        """Return the largest absolute row sum of D^-1/2 A D^-1/2, for the diagonal D of M."""
        return global_max(self.comm, self.majorant(matrix) / self._dof_scales**2)

    def eigenvalue_rounding(self, matrix: Matrix) -> float:
        """Return how far rounding can move an eigenvalue of the symmetric A against M.

        That is 4 allowance max(majorant / W). The four parts are assembly, the sum of the terms,
        the shift by M, and the factorisation.
        """
        return 4 * self.allowance * self.diagonal_ratio(self.majorant(matrix))

    def singular_value_rounding(self, matrix: Matrix) -> float:
        """Return how far rounding can move a singular value of A, from the norm to the dual norm.

        It has the four parts of `eigenvalue_rounding`, but A need not be symmetric.
        """
        return 4 * self.allowance * float(np.sqrt(self.diagonal_ratio(self.amplification(matrix))))

    def gershgorin_bound(self, matrix: Matrix) -> float:
        """Return a lower bound of v^T A v / v^T M v from diagonal dominance. It is at most zero.

        A plus a diagonal is dominant, and so semidefinite, if that diagonal makes up for each
        row's shortfall (1 + allowance) t_i sum_j |A_ij| / t_j - A_ii - |A_ii|, for any positive t.
        The scales of the fields suit a Laplacian, and those of the dofs a change of material.
        """
        absolute = abs(matrix)
        twice_diagonal = 2 * np.maximum(matrix.diagonal(), 0)
        shifts = []
        for t in (self.field_scales, self._dof_scales):
            shortfalls = absolute @ (1 / t) * t * (1 + self.allowance) - twice_diagonal
            shifts.append(self.diagonal_ratio(shortfalls))
        return -min(shifts)

    def is_likely_definite(self, matrix: Matrix) -> bool:
        """Return whether random vectors prove the symmetric ``matrix`` definite, with no factor.

        Each attempt adds to ``risk``. CG is preconditioned by the multigrid of M, so that the
        preconditioner is definite.
        """
        if global_any(self.comm, matrix.diagonal() <= 0):
            return False
        solver = KrylovSolver(
            matrix,
            self.dofs,
            {"ksp_type": "cg"},
            self.solvers.tuning,
            preconditioning_matrix=self.matrix,
        )
        self.risk = min(self.risk + RISK, 1.0)
        try:
            return bound_from_random_vectors(matrix, solver, slack=0.0) > 0
        except SolverError:
            return False
        finally:
            solver.release()

    def estimate_norm(self, form: Matrix | np.ndarray, rounds: int = 4) -> float:
        """Estimate the dual norm of a vector (n,), or the operator norm of a matrix A.

        The second comes from below, by ``rounds`` steps of power iteration on M^-1 A^T M^-1 A.
        """
        if isinstance(form, np.ndarray):
            return float(self.norms(self.solver.solve(form[:, None]))[0])
        x = self.noise(1)
        estimate = 0.0
        for matrix in [form, form.transpose_or_self()] * rounds:
            x = self.solver.solve(matrix @ (x / (self.norms(x)[0] or 1.0)))
            estimate = float(self.norms(x)[0])
        return estimate
