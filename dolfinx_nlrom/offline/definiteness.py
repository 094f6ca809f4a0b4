"""Proofs that a symmetric matrix is not below a multiple of the inner product.

An eigensolver's answer is an estimate from above, and it may have missed an eigenvalue. So each
one is lowered, and then proved by diagonal dominance or by the inertia of a factor.
"""

from typing import Any

import numpy as np

from ..online.system import chunks
from .assembly import Assembler
from .factor import SolverError
from .inner_product import InnerProduct
from .matrix import ROUNDING, Matrix
from .parallel import largest
from .spectra import largest_eigenpairs


def rounding_level(product: InnerProduct, spread: float) -> float:
    """How far rounding can move an eigenvalue, against M, of a matrix of this ``spread``."""
    return 16 * ROUNDING * spread / product.floor


def at_least(product: InnerProduct, matrix: Matrix, level: float) -> bool | None:
    """Whether ``matrix >= level * M``, or None if that needs a factor that does not fit."""
    spread = product.spread(matrix) + abs(level) * product.spread(product.matrix)
    slack = rounding_level(product, spread)
    # A proof for a level that is higher by `slack` survives the rounding of the difference.
    difference = matrix - product.matrix * (level + slack)
    if product.gershgorin(difference) >= -slack / 2:
        return True
    return product.solvers.is_definite(difference) if product.solvers.fits else None


def semidefinite_floor(product: InnerProduct, matrix: Matrix, sources: list[Any]) -> float | None:
    """A lower bound at the level of rounding, if ``matrix`` is proved positive semidefinite.

    Args:
        product: The inner product.
        matrix: The symmetric matrix.
        sources: A factor, a UFL form and its assembler for each of the forms that add up to it.
    """
    level = -rounding_level(product, product.spread(matrix))
    dominance = product.gershgorin(matrix)
    if dominance >= level:
        return dominance
    proved = at_least(product, matrix, 4 * level)
    if proved is None and sources:
        proved = all(_semidefinite_by_element(*source) for source in sources)
        level *= 4
    return 4 * level if proved else None


def _semidefinite_by_element(factor: float, form: Any, assembler: Assembler) -> bool:
    """Whether ``factor`` times each element matrix is semidefinite. This works at any size."""
    matrices = assembler.element_matrices(form)
    if matrices is None:
        return False
    failed, identity = False, np.eye(matrices.shape[1])
    try:
        for rows in chunks(len(matrices), identity.size):
            stack = factor * matrices[rows]
            diagonal = abs(np.einsum("eii->ei", stack))
            margin = 200 * ROUNDING * (diagonal + 1e-3 * diagonal.max(axis=1, keepdims=True))
            np.linalg.cholesky((stack + stack.mT) / 2 + (margin[..., None] + 1e-290) * identity)
    except np.linalg.LinAlgError:
        failed = True
    return not largest(assembler.comm, failed)


def lowest_end(product: InnerProduct, matrix: Matrix) -> tuple[float, bool]:
    """A lower bound of the spectrum of any symmetric ``matrix``, and whether it is proved."""
    value, _ = _largest(product, matrix * -1.0, product.matrix, product.solver)
    margin = 1e-3 * abs(value) + 4 * rounding_level(product, product.spread(matrix))
    for _ in range(30):
        proved = at_least(product, matrix, -value - margin)
        if proved is not False:
            return -value - (margin if proved else 20 * margin), bool(proved)
        margin *= 4
    return product.gershgorin(matrix), True


def least_eigenvalue(product: InnerProduct, matrix: Matrix) -> tuple[float, Any, bool]:
    """A positive lower bound of the spectrum of ``matrix``, or zero if it is not definite.

    Also returns an approximate eigenvector (n, 1), and whether the bound is proved.
    """
    if product.solvers.fits and not product.solvers.is_definite(matrix):
        return 0.0, None, True
    try:
        solver = product.solvers(matrix)
        inverse, vector = _largest(product, product.matrix, matrix, solver)
    except SolverError:
        if product.solvers.direct:
            return 0.0, None, True
        raise
    solver.release()
    for share in (0.995, 0.97, 0.85, 0.5, 0.1, 1e-2, 1e-4) if inverse > 0 else ():
        proved = at_least(product, matrix, share / inverse)
        if proved is not False:
            return (share if proved else 0.8) / inverse, vector, bool(proved)
    return 0.0, None, True


def _largest(product: InnerProduct, left: Matrix, right: Matrix, solver: Any) -> tuple[float, Any]:
    for tol in (3e-3 if product.solvers.fits else 3e-2, 1e-1, 1e3):
        values, vectors = largest_eigenpairs(left.__matmul__, right, solver, product.dofs, 1, tol)
        if len(values):
            return float(values[0]), vectors
    return 0.0, product.dofs.noise(1)
