"""Proofs that a symmetric matrix is not below a multiple of the inner product.

An eigensolver's answer is an estimate from above, and it may have missed an eigenvalue. So each
one is lowered, and then proved by diagonal dominance or by the inertia of a factor.
"""

from typing import NamedTuple

import numpy as np
import ufl

from ...online.reduced_system import row_chunks
from ..affine.terms import SourceForm
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import ROUNDING, Matrix
from ..discrete.parallel import global_max
from ..discrete.scaling import field_scales
from ..solvers.choice import LinearSolver
from ..solvers.factor import SolverError
from ..solvers.inner_product import InnerProduct
from ..solvers.spectra import largest_eigenpairs


class SymmetricMatrix(NamedTuple):
    """A symmetric ``matrix``, and the sum of the `InnerProduct.majorant` of its summands.

    Its rounding is relative to these ``sizes``, also where the summands cancel.
    """

    matrix: Matrix
    sizes: np.ndarray

    def less(self, factor: float, other: "SymmetricMatrix") -> "SymmetricMatrix":
        """The difference from ``factor`` times ``other``."""
        return SymmetricMatrix(
            self.matrix - other.matrix * factor, self.sizes + abs(factor) * other.sizes
        )


class Least(NamedTuple):
    """A lower bound ``value`` of a spectrum, whether it is ``proved``, and a ``vector`` (n, 1)
    that comes near it."""

    value: float
    proved: bool
    vector: np.ndarray | None = None


def at_least(
    product: InnerProduct, A: SymmetricMatrix, level: float, solve: bool = False
) -> bool | None:
    """Whether A >= level M is proved, or None if that needs a factor that does not fit.

    With ``solve``, `InnerProduct.is_likely_definite` then takes the factor's place. The proof is
    for A - level M - slack, with the diagonal slack = 4 allowance (sizes of A + |level| sizes of
    M), so it survives rounding. Dominance can take the slack only as a multiple of M, which is
    crude where M has a high contrast.
    """
    slack = 4 * product.allowance * (A.sizes + abs(level) * product.majorant(product.matrix))
    margin = product.diagonal_ratio(slack)
    if product.gershgorin_bound(A.matrix - product.matrix * (level + 2 * margin)) >= -margin:
        return True
    if not (product.solvers.factor_fits or solve):
        return None
    difference = (A.matrix - product.matrix * level).plus_diagonal(-slack)
    return (
        product.solvers.is_definite if product.solvers.factor_fits else product.is_likely_definite
    )(difference)


def as_multiple(product: InnerProduct, A: SymmetricMatrix) -> float:
    """If A = c M + E with E at the level of rounding: c less the most that E can be. Else zero."""
    ratio = A.matrix.multiple_of(product.matrix)
    if ratio is None:
        return 0.0
    gap = product.majorant(A.matrix - product.matrix * ratio) + 4 * product.allowance * A.sizes
    level = ratio - product.diagonal_ratio(gap)
    return level if level > 0.9 * abs(ratio) else 0.0


def is_indefinite(product: InnerProduct, A: SymmetricMatrix) -> bool:
    """Whether A is shown to have an eigenvalue that is not positive, whatever its rounding."""
    raised = A.matrix.plus_diagonal(4 * product.allowance * A.sizes)
    if product.solvers.factor_fits:
        return not product.solvers.is_definite(raised)
    return global_max(product.comm, raised.diagonal() <= 0) > 0


def semidefinite_floor(
    product: InnerProduct, A: SymmetricMatrix, sources: list[SourceForm]
) -> float | None:
    """A lower bound at the level of rounding, if A, the sum of ``sources``, is semidefinite."""
    level = -product.eigenvalue_rounding(A.matrix)
    dominance = product.gershgorin_bound(A.matrix)
    if dominance >= level:
        return dominance
    proved = at_least(product, A, 4 * level)
    if proved is None and sources:
        margins = np.zeros(len(A.sizes))
        for source in sources:
            if (margin := _margin_by_element(*source)) is None:
                return None
            margins += margin
        return level - product.diagonal_ratio(margins)
    return 4 * level if proved else None


def _margin_by_element(factor: float, form: ufl.Form, assembler: Assembler) -> np.ndarray | None:
    """A tiny diagonal (n,) that makes ``factor * form`` semidefinite, if one does so on each cell.

    This works at any size. Each element matrix gets 200 eps of its diagonal, and a thousandth of
    that of its largest entry, in the scaling of the fields, for rows that are all rounding. The
    result is twice their sum: the other half covers the rounding of the Cholesky factorisations
    that test them.
    """
    matrices = assembler.element_matrices(form)
    if matrices is None:
        return None
    failed, identity = False, np.eye(matrices.shape[1])
    diagonals = abs(factor * np.einsum("eii->ei", matrices))
    dofs, space = assembler.dofs, assembler.dofs.space
    units = field_scales(dofs, assembler.scales[dofs.free])[space.cell_dofs()] ** 2
    peaks = units * (diagonals / units).max(axis=1, keepdims=True)
    margins = 200 * ROUNDING * (diagonals + 1e-3 * peaks)
    try:
        for rows in row_chunks(len(matrices), identity.size):
            stack = factor * matrices[rows]
            np.linalg.cholesky((stack + stack.mT) / 2 + (margins[rows, None] + 1e-290) * identity)
    except np.linalg.LinAlgError:
        failed = True
    if global_max(assembler.comm, failed):
        return None
    total = space.accumulate(lambda array: np.add.at(array, space.cell_dofs(), 2 * margins))
    return total[dofs.free]


def lowest_end(product: InnerProduct, A: SymmetricMatrix) -> float:
    """A lower bound of the spectrum of any symmetric A."""
    value, _ = _largest(product, A.matrix * -1.0, product.matrix, product.solver)
    # A proof by solves takes the longer, the nearer it goes.
    margin = (1e-3 if product.solvers.factor_fits else 0.1) * abs(
        value
    ) + 4 * product.eigenvalue_rounding(A.matrix)
    if not product.solvers.factor_fits:
        margin += 0.01 * _largest(product, A.matrix, product.matrix, product.solver)[0]
    for _ in range(30 if product.solvers.factor_fits else 4):
        if at_least(product, A, -value - margin, True):
            return -value - margin
        margin *= 4
    return product.gershgorin_bound(A.matrix)


def least_eigenvalue(product: InnerProduct, A: SymmetricMatrix) -> Least:
    """A positive lower bound of the spectrum of A, or zero if none can be found."""
    if product.solvers.factor_fits and not at_least(product, A, 0.0):
        return Least(0.0, True)
    try:
        solver = product.solvers(A.matrix)
        inverse, vector = _largest(product, product.matrix, A.matrix, solver)
    except SolverError:
        if product.solvers.is_direct:
            return Least(0.0, True)
        raise
    solver.release()
    shares = (
        (0.995, 0.97, 0.85, 0.5, *10.0 ** -np.arange(1, 13))
        if product.solvers.factor_fits
        else (0.8, 0.4)
    )
    for share in shares if inverse > 0 else ():
        if at_least(product, A, share / inverse, True):
            return Least(share / inverse, True, vector)
    return (
        Least(0.0, True)
        if product.solvers.factor_fits or inverse <= 0
        else Least(0.4 / inverse, False, vector)
    )


def _largest(
    product: InnerProduct, left: Matrix, right: Matrix, solver: LinearSolver
) -> tuple[float, np.ndarray]:
    for tol in (3e-3 if product.solvers.factor_fits else 3e-2, 1e-1, 1e3):
        values, vectors = largest_eigenpairs(left.__matmul__, right, solver, product.dofs, 1, tol)
        if len(values):
            return float(values[0]), vectors
    return 0.0, product.noise(1)


def continuity_bound(product: InnerProduct, A: SymmetricMatrix, excess: float = 10) -> float:
    """A number that is at least |v^T A v| / v^T M v for all v.

    It may be about ``excess`` times too large, and is cheap.
    """
    crude = (1 + 4 * product.allowance) * product.diagonal_ratio(A.sizes)
    level = excess * product.estimate_norm(A.matrix, 2) + 4 * product.eigenvalue_rounding(A.matrix)
    while 0 < excess * level < crude:
        if all(
            at_least(product, SymmetricMatrix(A.matrix * s, A.sizes), -level, True) for s in (1, -1)
        ):
            return level
        level *= excess
    return crude
