"""The inner product M, its inverse, and cheap bounds on dual norms."""

import copy
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ..discrete.matrix import ROUNDING, Matrix
from ..discrete.parallel import allgather, broadcast, global_max, global_sum
from ..discrete.scaling import field_scales
from ..environment import COMPLEX_BUILD
from . import diagonal_minorant as floors
from .choice import LinearSolver, SolverFactory
from .factor import BEST_ORDERING, SharedFactor, SolverError
from .krylov import KrylovSolver

# The least relative error allowed for in each entry of a matrix, and in its product with a vector.
# It is eight roundings, whose errors would all have to have one sign to reach it.
ALLOWANCE = 4 * ROUNDING
# The symmetric part has the same norm, so this only tells a mistake from the cancellation inside an
# element, as in the divergence of a BDM function that has none.
_ASYMMETRY = 1e-10
# For this many right-hand sides a rank, a better ordering pays for a new factorisation.
_MANY = 400


class InnerProduct:
    """Proves that ``matrix`` is symmetric positive definite, and factors it. Collective.

    Below, D is the diagonal of M, and |f|_* is the dual norm sqrt(f^T M^-1 f).

    Args:
        matrix: M on the free dofs.
        solvers: Makes its solver.
        allowance: The relative error to allow for in the entries of all matrices.
        name: What messages call it.
        cure: What they advise if it is not definite.

    Attributes:
        minorant: The diagonal of a positive diagonal matrix W with M >= W.
        risk: The chance that this or a later proof is false. It is one for a mere estimate.
        distortion: How far rounding can change a squared norm, relatively.
        fields: The `scaling.field_scales` of the free dofs. A smooth vector is near 1 / fields.
    """

    def __init__(
        self, matrix: Matrix, solvers: SolverFactory, allowance: float, name: str, cure: str
    ) -> None:
        if not matrix.asymmetry <= _ASYMMETRY:
            raise ValueError(f"{name} is not symmetric. Use its symmetric part, or leave it out.")
        self.matrix = matrix = matrix.symmetric_part()
        self.solvers, self.dofs, self.comm = solvers, solvers.dofs, matrix.comm
        self.allowance, self.risk = allowance, 0.0
        self._gains: WeakKeyDictionary[Matrix, np.ndarray] = WeakKeyDictionary()
        if global_max(self.comm, matrix.diagonal() < 0):
            raise ValueError(f"{name} has a negative diagonal entry, so it is not coercive. {cure}")
        unclear = f"{name} is singular, indefinite, or too ill-conditioned to tell. {cure}"
        if global_max(self.comm, matrix.diagonal() == 0):
            raise ValueError(unclear)
        self._root = np.sqrt(matrix.diagonal())
        self.field_scales = field_scales(self.dofs, self._root)[self.dofs.free]
        try:
            self.solver: LinearSolver = solvers(matrix)
        except SolverError:
            raise ValueError(unclear) from None
        if isinstance(self.solver, KrylovSolver) and not solvers.factor_fits:
            self.solver.lingers = True
        if isinstance(self.solver, SharedFactor):  # This refuses sooner than the minorant would.
            definite = COMPLEX_BUILD or not global_max(self.comm, self.solver.factor.negative_count)
        else:
            definite = not solvers.factor_fits or solvers.is_definite(matrix)
        self._sizes = self.majorant(matrix)
        self._spread = global_max(self.comm, self._sizes / matrix.diagonal())
        try:
            self.minorant = self._minorant() if definite else 0 * self._root
        except SolverError as error:
            raise SolverError(
                f"{error} It was solving with {name}, which may be singular."
            ) from None
        if global_max(self.comm, ~(self.minorant > 8 * allowance * self._sizes)):
            raise ValueError(unclear)
        self.distortion = 4 * allowance * self.diagonal_ratio(self._sizes)
        self._own = self.amplification(matrix)

    def _minorant(self) -> np.ndarray:
        """A multiple of M's diagonal, or its mean with one that is constant on each field.

        A stiff region that hangs on a soft one makes the first tiny in the soft region too.
        """
        D, uniform = self.matrix.diagonal(), self.field_scales**2
        floor = self._floor(D)
        contrast = global_max(self.comm, D / uniform) * global_max(self.comm, uniform / D)
        if self.solvers.factor_fits and 0 < floor < 1e-6 and contrast > 1e3:
            return (floor * D + self._floor(uniform) * uniform) / 2
        return floor * D

    def _floor(self, D: np.ndarray) -> float:
        matrix, solvers, solver = self.matrix, self.solvers, self.solver
        smooth = 1 / self.field_scales
        if floors.may_dominate(matrix, smooth):
            if floor := floors.by_dominance(matrix, D, smooth, solver):
                return floor
        if solvers.factor_fits:
            guess = floors.estimate(matrix, D, smooth + self.noise(1)[:, 0], solver)
            return floors.by_inertia(matrix, D, solvers, guess, 2 * ALLOWANCE * self._sizes)
        self.risk, slack = floors.RISK, 2 * ALLOWANCE * self._spread
        if isinstance(solver, KrylovSolver) and solver.options["ksp_type"] == "cg":
            return floors.by_chance(matrix, solver, slack)
        default = KrylovSolver(matrix, self.dofs, {})
        try:
            return floors.by_chance(matrix, default, slack)
        except SolverError:
            self.risk = 1.0
            return floors.estimate(matrix, D, smooth + self.noise(1)[:, 0], solver) / 100
        finally:
            default.release()

    def is_likely_definite(self, matrix: Matrix) -> bool:
        """Prove the symmetric ``matrix`` definite by `floor.by_chance`, which adds to ``risk``.

        CG is preconditioned by the multigrid of M, so that the preconditioner is definite.
        """
        if global_max(self.comm, matrix.diagonal() <= 0):
            return False
        solver = KrylovSolver(matrix, self.dofs, {"ksp_type": "cg"}, self.matrix)
        self.risk = min(self.risk + floors.RISK, 1.0)
        try:
            return floors.by_chance(matrix, solver, 0.0) > 0
        except SolverError:
            return False
        finally:
            solver.release()

    def whole(self) -> "InnerProduct":
        """A copy on each rank alone, which shares the factor of a direct solver. Collective."""
        assert isinstance(self.solver, SharedFactor)
        alone = copy.copy(self)
        alone.matrix, alone.comm, alone.dofs = (
            self.matrix.replicated(),
            MPI.COMM_SELF,
            self.dofs.replicated(),
        )
        alone.solver, alone.solvers = copy.copy(self.solver), copy.copy(self.solvers)
        alone.solver.comm, alone.solvers.dofs = alone.comm, alone.dofs
        for name in ("minorant", "field_scales", "_root", "_sizes", "_own"):
            setattr(alone, name, np.concatenate(allgather(self.comm, getattr(self, name))))
        return alone

    def noise(self, count: int, seed: int = 0) -> np.ndarray:
        """Pseudo-random vectors (n, count) in which every field has a like share of the norm."""
        return self.dofs.noise(count, seed) / self.field_scales[:, None]

    def smooth_vector(self, enough: float = 0.0) -> np.ndarray:
        """The response (n, 1) to a uniform load on every field, to the residual ``enough``."""
        return self.solver.solve_roughly(
            (self.matrix.diagonal() / self.field_scales)[:, None], enough
        )

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products (j, k) of the columns of ``left`` (n, j) and ``right`` (n, k)."""
        return global_sum(self.comm, left.T @ (self.matrix @ right))

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """The norm of each column."""
        squares = global_sum(self.comm, np.einsum("ij,ij->j", vectors, self.matrix @ vectors))
        return np.sqrt(np.maximum(squares, 0))

    def weighted_norms(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``sqrt(sum over i of weights_i x_i^2)`` for each column x."""
        return np.sqrt(global_sum(self.comm, np.einsum("i,ij,ij->j", weights, vectors, vectors)))

    def crude_dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        """``|W^-1/2 f| >= |f|_*`` for each column f. Crude, so for tiny ones."""
        return self.weighted_norms(functionals, 1 / self.minorant)

    def sparse_dual_norms(self, rows: sp.csr_array) -> np.ndarray:
        """Bounds |f|_* closely for each of the ``rows`` (m, n), which have few entries.

        A factor gives f^T M^-1 f from a few entries of the inverse G, each of which is right to
        4 distortion sqrt(G_ii G_jj). Else they are `solved_norms`.
        """
        whole = sp.hstack(allgather(self.comm, rows), "csr")
        if isinstance(self.solver, SharedFactor) and whole.count_nonzero():
            marks = (whole != 0).astype(float)
            inverse = self.solver.factor.inverse_at((marks.T @ marks).tocsr())
            if not global_max(self.comm, inverse is None):
                assert inverse is not None
                squares = (whole @ inverse * whole).sum(axis=1)
                sizes = abs(whole) @ np.sqrt(abs(inverse.diagonal()))
                return broadcast(self.comm, np.sqrt(abs(squares) + 4 * self.distortion * sizes**2))
        norms = np.empty(rows.shape[0])
        for part in self.dofs.column_chunks(len(norms)):
            norms[part] = self.solved_dual_norms(rows[part].toarray().T)
        return norms

    def solved_dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        """Bounds |f|_* closely for each column f, by |x| + |f - M x|_* for x near M^-1 f."""
        x = self.solver.solve_roughly(functionals, 0.1 / np.sqrt(self.diagonal_ratio(self._sizes)))
        rest = self.crude_dual_norms(functionals - self.matrix @ x) + self.matvec_rounding(x)
        return (1 + self.distortion) * self.norms(x) + rest

    def amplification(self, matrix: Matrix) -> np.ndarray:
        """Weights with which `weighted_norms` of x bounds |B x|_*, for any B with |B| <= |A|.

        For any positive s, and r = |A| (1 / s), Cauchy and Schwarz give
        (|A| |x|)_i^2 <= r_i sum_j |A_ij| s_j x_j^2. Put into `dual_bounds`, that is the weights
        s * (|A|^T (r / W)). They vanish where A does, and so does its rounding. Here s is the
        root of the `majorant` of A, which balances dofs of different units.
        """
        if matrix not in self._gains:
            absolute, transposed = abs(matrix), abs(matrix.transpose_or_self())
            root = self._root
            sizes = root * np.maximum(absolute @ (1 / root), transposed @ (1 / root))
            scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
            self._gains[matrix] = scale * (transposed @ (absolute @ (1 / scale) / self.minorant))
        return self._gains[matrix]

    def matvec_rounding(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Bounds the dual norm of the rounding in A x for each column x.

        ``weights`` is the `amplification` of A, which is M by default.
        """
        return self.allowance * self.weighted_norms(
            vectors, self._own if weights is None else weights
        )

    def gram_rounding(self, vectors: np.ndarray) -> np.ndarray:
        """Numbers (k,) whose products bound the rounding in the columns' inner products.

        That is at most ALLOWANCE |x|^T |M| |y|, and |M| is below its `majorant`.
        """
        return np.sqrt(ALLOWANCE) * self.weighted_norms(vectors, self._sizes)

    @property
    def storage_share(self) -> float:
        """ALLOWANCE sqrt(c), where the `majorant` of M is at most c M."""
        return float(np.sqrt(ALLOWANCE * self.distortion / 4))

    def storage_rounding(self, vectors: np.ndarray) -> np.ndarray:
        """Bounds the norm of the rounding in each column x, as a combination of unit vectors."""
        return self.storage_share * self.norms(vectors)

    def precise_representers(self, functionals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x = M^-1 f for each column f, and a bound on |f - M x|_* that suits a high contrast.

        `rounding` of M x is about the distortion times |x|. Here residuals are summed in twice the
        precision, x is refined once, and the last residual r is solved for:

            |r|_* <= (1 + distortion) |c| + `dual_bounds`(r - M c) + roundings,   c = M^-1 r
        """
        found = self.solver.solve(functionals)
        found += self.solver.solve(self.matrix.residual(functionals, found))
        rest = self.matrix.residual(functionals, found)
        error = self.solver.solve(rest)
        defects = (1 + self.distortion) * self.norms(error) + self.matvec_rounding(error)
        defects += self.crude_dual_norms(
            rest - self.matrix @ error
        ) + ROUNDING * self.crude_dual_norms(rest)
        defects += 1e-9 * self.matvec_rounding(
            found
        )  # The residual's own, for rows of up to 4,000.
        return found, defects + self.storage_rounding(found)

    def prepare(self, count: int) -> None:
        """Get ready to solve for ``count`` right-hand sides."""
        solver, many = self.solver, count >= _MANY * self.comm.size
        if many and isinstance(solver, SharedFactor) and solver.factor.ordering != BEST_ORDERING:
            self.solver = SharedFactor(self.matrix, BEST_ORDERING, self.dofs.space.rows_per_dof)

    def majorant(self, matrix: Matrix) -> np.ndarray:
        """A diagonal s * (|A| (1 / s)) that is above every symmetric B with |B| <= |A|."""
        return matrix.majorant(self._root)

    def diagonal_ratio(self, diagonal: np.ndarray) -> float:
        """A number c >= 0 with diag(``diagonal``) <= c M."""
        return global_max(self.comm, diagonal / self.minorant)

    def scaled_row_sum(self, matrix: Matrix) -> float:
        """The largest absolute row sum of D^-1/2 A D^-1/2."""
        return global_max(self.comm, self.majorant(matrix) / self._root**2)

    def eigenvalue_rounding(self, matrix: Matrix) -> float:
        """How far rounding can move an eigenvalue of A against M: 4 allowance max(majorant / W).

        The four parts are assembly, the sum of the terms, the shift by M, and the factorisation.
        """
        return 4 * self.allowance * self.diagonal_ratio(self.majorant(matrix))

    def singular_value_rounding(self, matrix: Matrix) -> float:
        """The like for the singular values of a matrix that need not be symmetric."""
        return 4 * self.allowance * float(np.sqrt(self.diagonal_ratio(self.amplification(matrix))))

    def gershgorin_bound(self, matrix: Matrix) -> float:
        """A lower bound of ``v^T A v / v^T M v``, at most zero, from diagonal dominance.

        A plus a diagonal is dominant, and so semidefinite, if that diagonal makes up for each
        row's shortfall (1 + allowance) t_i sum_j |A_ij| / t_j - A_ii - |A_ii|, for any positive t.
        The scales of the fields suit a Laplacian, and those of the dofs a change of material.
        """
        absolute, twice = abs(matrix), 2 * np.maximum(matrix.diagonal(), 0)
        sums = (absolute @ (1 / scales) * scales for scales in (self.field_scales, self._root))
        return -min(self.diagonal_ratio(rows * (1 + self.allowance) - twice) for rows in sums)

    def estimate_norm(self, form: Matrix | np.ndarray, rounds: int = 4) -> float:
        """The dual norm of a vector, or an estimate of a matrix's norm by power iteration."""
        if isinstance(form, np.ndarray):
            return float(self.norms(self.solver.solve(form[:, None]))[0])
        x, size = self.noise(1), 0.0
        for matrix in [form, form.transpose_or_self()] * rounds:
            x = self.solver.solve(matrix @ (x / (self.norms(x)[0] or 1.0)))
            size = float(self.norms(x)[0])
        return size
