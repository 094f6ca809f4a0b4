"""Proofs that a symmetric matrix A is not below a multiple of the inner product M.

The spectrum of A means that of A v = lambda M v throughout. An eigensolver's answer is an estimate
from above, and it may have missed an eigenvalue. So each one is lowered, and then proved by
`is_at_least`: by diagonal dominance, by the inertia of a factor or, where no factor fits, by solves
for random vectors. Every proof leaves room for the rounding of assembly and of the factorisation.

All functions are collective. n is the number of this rank's free dofs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ...online.reduced_system import row_chunks
from ..affine.terms import SourceForm
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import ROUNDING, Matrix, row_starts
from ..discrete.parallel import global_any
from ..discrete.scaling import field_scales
from ..solvers.choice import SolverFactory
from ..solvers.inner_product import InnerProduct
from ..solvers.linear_solver import LinearSolver, SolverError
from ..solvers.spectra import largest_eigenpairs
from .tuning import EigenvalueTuning

# A matrix counts as a multiple of M only if its difference from one leaves this share of it.
_LEAST_SHARE_OF_MULTIPLE = 0.9
# A term that acts on at most this share of the rows is factored on those alone.
_LARGEST_SHARE_OF_ROWS = 0.5
# An element matrix is tested with this share of its diagonal added, for its own rounding.
_ELEMENT_MARGIN = 200 * ROUNDING
# A row that is all rounding has no diagonal to speak of. It gets this share of the largest one.
_SHARE_OF_PEAK = 1e-3
# This lets an element matrix that is exactly zero have a Cholesky factor.
_TINY_DIAGONAL = 1e-290


class SymmetricMatrix(NamedTuple):
    """A symmetric matrix, with the sizes to which its rounding is relative.

    Attributes:
        matrix: The matrix on the free dofs.
        sizes: The sum of the `InnerProduct.majorant` of its summands, shape (n,). This measures the
            rounding also where the summands cancel.
    """

    matrix: Matrix
    sizes: np.ndarray

    def minus(self, factor: float, other: "SymmetricMatrix") -> "SymmetricMatrix":
        """Return this matrix less ``factor`` times ``other``."""
        return SymmetricMatrix(
            self.matrix - other.matrix * factor, self.sizes + abs(factor) * other.sizes
        )


class LeastEigenvalue(NamedTuple):
    """The outcome of a search for a positive lower bound of a spectrum.

    Attributes:
        value: The lower bound, or zero if none was found.
        is_proved: False if the value is only an estimate.
        vector: A vector (n, 1) whose Rayleigh quotient is near the value, or None if that is zero.
    """

    value: float
    is_proved: bool
    vector: np.ndarray | None


_NOT_POSITIVE = LeastEigenvalue(value=0.0, is_proved=True, vector=None)


def is_at_least(
    product: InnerProduct, A: SymmetricMatrix, level: float, may_solve: bool = False
) -> bool | None:
    """Return whether A >= level M is proved, or None if that needs a factor that does not fit.

    The proof is for A - level M - slack, so that it survives rounding. The slack is the diagonal

        4 allowance (sizes of A + |level| sizes of M).

    A multiple of M and dominance are tried first, as they cost no factor. Dominance can take the
    slack only as a multiple of M, which is crude where M has a high contrast.

    With ``may_solve``, `InnerProduct.is_likely_definite` takes the place of a factor that does not
    fit, which adds to the risk of the ``product``.
    """
    if bound_as_multiple(product, A) > max(level, 0):
        return True
    slack = 4 * product.allowance * (A.sizes + abs(level) * product.majorant(product.matrix))
    margin = product.diagonal_ratio(slack)
    if product.gershgorin_bound(A.matrix - product.matrix * (level + 2 * margin)) >= -margin:
        return True
    if not (product.solvers.factor_fits or may_solve):
        return None
    difference = (A.matrix - product.matrix * level).plus_diagonal(-slack)
    if product.solvers.factor_fits:
        return product.solvers.is_definite(difference)
    return product.is_likely_definite(difference)


def is_shown_not_definite(product: InnerProduct, A: SymmetricMatrix) -> bool:
    """Return whether A is shown to have an eigenvalue that is not positive, beyond its rounding."""
    raised = A.matrix.plus_diagonal(4 * product.allowance * A.sizes)
    if product.solvers.factor_fits:
        return not product.solvers.is_definite(raised)
    return global_any(product.comm, raised.diagonal() <= 0)


def bound_as_multiple(product: InnerProduct, A: SymmetricMatrix) -> float:
    """Return a lower bound of the spectrum of A if A is a positive multiple of M, and else zero.

    For A = c M + E with E at the level of rounding, the bound is c less the most that E can be.
    That is the usual case at the centre of the box, and it needs no eigensolver.
    """
    ratio = A.matrix.multiple_of(product.matrix)
    if ratio is None:
        return 0.0
    gap = product.majorant(A.matrix - product.matrix * ratio) + 4 * product.allowance * A.sizes
    level = ratio - product.diagonal_ratio(gap)
    return level if level > _LEAST_SHARE_OF_MULTIPLE * abs(ratio) else 0.0


def semidefinite_bound(
    product: InnerProduct, A: SymmetricMatrix, sources: list[SourceForm], is_dear: bool = False
) -> float | None:
    """Return a lower bound of the spectrum that is zero up to rounding, or None if none is proved.

    The proof is by dominance, else by a factor, else by the element matrices of the ``sources``,
    whose sum is A. With no sources, the last is left out.

    The factor is that of A plus a tiny multiple of the diagonal minorant of M. So if a test of the
    whole ``is_dear``, a term on a wall or on a small region is tested on its own rows.
    """
    level = -product.eigenvalue_rounding(A.matrix)
    by_dominance = product.gershgorin_bound(A.matrix)
    if by_dominance >= level:
        return by_dominance
    if bound_as_multiple(product, A):
        return 0.0
    # The slack of `is_at_least` takes at most a quarter of what is added.
    slack = 4 * product.allowance * A.sizes
    multiple = 4 * product.diagonal_ratio(slack)
    raised = A.matrix.plus_diagonal(
        (1 - 4 * product.allowance) * multiple * product.minorant - slack
    )
    solvers = product.solvers
    if is_dear:
        raised, solvers = _on_few_rows(raised, solvers, A.sizes > 0)
    if solvers.factor_fits:
        return -multiple if solvers.is_definite(raised) else None
    if not sources:
        return None
    margins = np.zeros(len(A.sizes))
    for source in sources:
        margin = margin_by_element(source.factor, source.form, source.assembler)
        if margin is None:
            return None
        margins += margin
    return level - product.diagonal_ratio(margins)


def _on_few_rows(
    matrix: Matrix, solvers: SolverFactory, is_kept: np.ndarray
) -> tuple[Matrix, SolverFactory]:
    """Return the ``matrix`` on the rows and columns that are kept, with solvers for that size.

    If these are most of the rows, the arguments are returned: a new ordering would not pay.
    """
    starts = row_starts(matrix.comm, int(is_kept.sum()))
    if starts[-1] > _LARGEST_SHARE_OF_ROWS * matrix.size:
        return matrix, solvers
    part = matrix.renumber(np.where(is_kept, np.cumsum(is_kept) - 1, -1), starts)
    return part, SolverFactory(solvers.dofs, part, solvers.options, solvers.tuning)


def margin_by_element(factor: float, form: ufl.Form, assembler: Assembler) -> np.ndarray | None:
    """Return a tiny diagonal (n,) that makes ``factor * form`` semidefinite, or None.

    A sum of semidefinite element matrices is semidefinite, and that can be tested at any size of
    the mesh. Each element matrix gets 200 eps of its diagonal, and a thousandth of that of its
    largest entry, in the scaling of the fields. The result is twice the sum of these margins: the
    other half covers the rounding of the Cholesky factorisations that test them.
    """
    matrices = assembler.element_matrices(form)
    if matrices is None:
        return None
    dofs = assembler.dofs
    space = dofs.space
    diagonals = abs(factor * np.einsum("eii->ei", matrices))
    units = field_scales(dofs, assembler.scales[dofs.free])[space.cell_dofs()] ** 2
    peaks = units * (diagonals / units).max(axis=1, keepdims=True)
    margins = _ELEMENT_MARGIN * (diagonals + _SHARE_OF_PEAK * peaks)
    if global_any(assembler.comm, not _have_cholesky_factors(factor, matrices, margins)):
        return None
    summed = space.accumulate(lambda array: np.add.at(array, space.cell_dofs(), 2 * margins))
    return summed[dofs.free]


def _have_cholesky_factors(factor: float, matrices: np.ndarray, margins: np.ndarray) -> bool:
    """Return whether ``factor`` times each of the ``matrices`` (mesh cells, k, k) has a definite
    symmetric part, once its row of ``margins`` (mesh cells, k) is added to the diagonal."""
    identity = np.eye(matrices.shape[1])
    try:
        for rows in row_chunks(len(matrices), identity.size):
            stack = factor * matrices[rows]
            added = (margins[rows, None] + _TINY_DIAGONAL) * identity
            np.linalg.cholesky((stack + stack.mT) / 2 + added)
    except np.linalg.LinAlgError:
        return False
    return True


def spectrum_lower_bound(
    product: InnerProduct, A: SymmetricMatrix, tuning: EigenvalueTuning
) -> float:
    """Return a proved lower bound of the spectrum of any symmetric A, definite or not.

    The eigensolver's estimate is lowered by a growing margin until a proof succeeds. If none does,
    the result is Gershgorin's bound.
    """
    M = product.matrix
    estimate = -_largest_eigenpair(product, A.matrix * -1.0, M, product.solver, tuning)[0]
    if product.solvers.factor_fits:
        margin = tuning.margin_with_factor * abs(estimate)
    else:
        margin = tuning.margin_without_factor * abs(estimate)
        upper_end = _largest_eigenpair(product, A.matrix, M, product.solver, tuning)[0]
        margin += tuning.margin_of_upper_end * upper_end
    return level_below(product, A, estimate, margin, tuning, product.gershgorin_bound(A.matrix))


def level_below(
    product: InnerProduct,
    A: SymmetricMatrix,
    estimate: float,
    margin: float,
    tuning: EigenvalueTuning,
    known: float,
) -> float:
    """Return a proved lower bound of the spectrum of A, which is never below the ``known`` one.

    The first trial is the ``margin`` below the ``estimate``, and the margin grows after a failure.
    """
    margin += 4 * product.eigenvalue_rounding(A.matrix)
    factor_fits = product.solvers.factor_fits
    for _ in range(tuning.trials_with_factor if factor_fits else tuning.trials_without_factor):
        if estimate - margin <= known:
            break
        if is_at_least(product, A, estimate - margin, may_solve=True):
            return estimate - margin
        margin *= tuning.margin_growth
    return known


def least_eigenvalue(
    product: InnerProduct, A: SymmetricMatrix, tuning: EigenvalueTuning
) -> LeastEigenvalue:
    """Find a positive lower bound of the spectrum of A, if it has one.

    The least eigenvalue is estimated as the inverse of the largest of A^-1 M, and falling shares of
    it are tried. Where no factor fits and solves prove none of them, the result is an estimate.
    """
    factor_fits = product.solvers.factor_fits
    if factor_fits and not is_at_least(product, A, 0.0):
        return _NOT_POSITIVE
    try:
        solver = product.solvers(A.matrix)
        inverse, vector = _largest_eigenpair(product, product.matrix, A.matrix, solver, tuning)
    except SolverError:
        if product.solvers.is_direct:
            return _NOT_POSITIVE
        raise
    solver.release()
    if not inverse > 0:  # A NaN proves nothing either.
        return _NOT_POSITIVE
    shares = tuning.shares_with_factor if factor_fits else tuning.shares_without_factor
    for share in shares:
        if is_at_least(product, A, share / inverse, may_solve=True):
            return LeastEigenvalue(share / inverse, is_proved=True, vector=vector)
    if factor_fits:
        return _NOT_POSITIVE
    return LeastEigenvalue(shares[-1] / inverse, is_proved=False, vector=vector)


def _largest_eigenpair(
    product: InnerProduct,
    left: Matrix,
    right: Matrix,
    solver: LinearSolver,
    tuning: EigenvalueTuning,
) -> tuple[float, np.ndarray]:
    """Estimate the largest eigenvalue of left v = lambda right v, and its vector (n, 1).

    The ``solver`` is that of ``right``. If no tolerance gives a pair, the value is zero.
    """
    if product.solvers.factor_fits:
        tolerances = tuning.tolerances_with_factor
    else:
        tolerances = tuning.tolerances_without_factor
    for tol in tolerances:
        values, vectors = largest_eigenpairs(left.__matmul__, right, solver, product.dofs, 1, tol)
        if len(values):
            return float(values[0]), vectors
    return 0.0, product.noise(1)


def continuity_bound(
    product: InnerProduct, A: SymmetricMatrix, excess: float = 10, signs: Sequence[float] = (1, -1)
) -> float:
    """Return a number c >= 0 with sign * v^T A v <= c v^T M v, for all v and each of the ``signs``.

    It is cheap, and may be about ``excess`` times too large. A few steps of power iteration give
    the first trial, which grows by that factor until it is proved. The trials stop near the crude
    bound from the sizes of A, which needs no proof.
    """
    crude = (1 + 4 * product.allowance) * product.diagonal_ratio(A.sizes)
    rounding = 4 * product.allowance * product.diagonal_ratio(A.sizes)
    level = excess * product.estimate_norm(A.matrix, 2) + 4 * rounding
    for sign in signs:
        negated = SymmetricMatrix(A.matrix * -sign, A.sizes)
        by_dominance = -product.gershgorin_bound(negated.matrix) + rounding
        while 0 < excess * level < crude and level < by_dominance:
            if is_at_least(product, negated, -level, may_solve=True):
                break
            level *= excess
    return level if 0 < excess * level < crude else crude
