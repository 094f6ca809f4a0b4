"""An affine linear system projected on a basis, with the dual norm of its residual."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .jit import jit
from .latent import solve_linear

# Above this size LAPACK's blocked elimination beats the compiled loop.
_LAPACK_SIZE = 64
# Covers the loss of orthogonality of the representers and the rounding of the norm.
_INFLATION = 1 + 1e-10
# Covers the entries of a residual whose squares are too small to represent.
_UNDERFLOW = 1e-150


def chunks(count: int, width: int) -> Iterator[slice]:
    """Cut ``count`` rows into pieces whose work arrays, ``width`` numbers a row, stay small."""
    step = max(2**18 // max(width, 1), 16)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def restrict_table(table: np.ndarray, terms: int, change: np.ndarray) -> np.ndarray:
    """Rewrite ``table`` (columns, width) for the basis ``old @ change``."""
    loads = len(table) - terms * len(change)
    blocks = change.T @ table[loads:].reshape(terms, len(change), table.shape[1])
    return np.vstack([table[:loads], *blocks])


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """The system ``sum_p theta_p A_p u = sum_q theta_q f_q`` on an orthonormal basis.

    Every residual is a combination of the *generators* ``f_q`` and ``A_p phi_k``. Each array has
    a row for each generator: first the loads, then the terms, with ``k`` running fastest.
    The methods take ``thetas`` of shape (n, terms + loads or more): operator first, then load.

    Attributes:
        terms: The number of operator terms.
        galerkin: The generators tested on the basis, shape (columns, K).
        factor: The generators in orthonormal coordinates of the dual space, (columns, rows).
        defect: Bounds on the dual norm of what ``factor`` misses of each generator through
            rounding, truncation and inexact solves, shape (columns,).
    """

    terms: int
    galerkin: np.ndarray
    factor: np.ndarray
    defect: np.ndarray

    @property
    def size(self) -> int:
        """The number K of basis vectors."""
        return self.galerkin.shape[1]

    @property
    def loads(self) -> int:
        """The number of load terms."""
        return len(self.galerkin) - self.terms * self.size

    def by_term(self, table: np.ndarray) -> np.ndarray:
        """The operator rows of ``table``, shape (terms, K, width)."""
        return table[self.loads :].reshape(self.terms, self.size, table.shape[1])

    def load(self, table: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Sum the loads of ``table``. Returns shape (n, width)."""
        return thetas[:, self.terms : self.terms + self.loads] @ table[: self.loads]

    def matrices(self, table: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Sum the terms of ``table``. Returns the transposed matrices, shape (n, K, width)."""
        return np.tensordot(thetas[:, : self.terms], self.by_term(table), 1)

    def weights(self, thetas: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Each generator's weight in the residual of ``coordinates`` (n, K): (n, columns)."""
        return _weights(self.terms, thetas, coordinates, self.defect)[0]

    def solve(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Galerkin coordinates (n, K), and where the matrix was regular (else they are 0)."""
        if self.size <= _LAPACK_SIZE:
            return solve_linear(self.galerkin, self.terms, thetas)
        coordinates = np.empty((len(thetas), self.size))
        for rows in chunks(len(thetas), self.size**2):
            matrices = self.matrices(self.galerkin, thetas[rows]).transpose(0, 2, 1)
            loads = self.load(self.galerkin, thetas[rows])
            try:
                coordinates[rows] = np.linalg.solve(matrices, loads[..., None])[..., 0]
            except np.linalg.LinAlgError:
                return solve_linear(self.galerkin, self.terms, thetas)
        solved = np.isfinite(coordinates).all(axis=1)
        coordinates[~solved] = 0
        return coordinates, solved

    def residual(self, thetas: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The residuals in orthonormal coordinates of the dual space, shape (n, rows)."""
        return self.weights(thetas, coordinates) @ self.factor

    def restrict(self, change: np.ndarray) -> "ReducedSystem":
        """The system on the basis ``old @ change``, for ``change`` with orthonormal columns."""
        factor = restrict_table(self.factor, self.terms, change)
        if factor.shape[1] > len(factor):
            factor = np.ascontiguousarray(np.linalg.qr(factor.T, mode="r").T)
        return ReducedSystem(
            self.terms,
            restrict_table(self.galerkin, self.terms, change) @ change,
            factor,
            restrict_table(self.defect[:, None], self.terms, abs(change))[:, 0],
        )

    def leading(self, size: int) -> "ReducedSystem":
        """The system on the first ``size`` basis vectors."""
        index = np.arange(len(self.defect)) - self.loads
        rows = (index < 0) | (index % self.size < size)
        galerkin = np.ascontiguousarray(self.galerkin[rows, :size])
        return ReducedSystem(self.terms, galerkin, self.factor[rows], self.defect[rows])

    def bounds(
        self,
        thetas: np.ndarray,
        coordinates: np.ndarray,
        coercivity: np.ndarray,
        boundary: np.ndarray,
    ) -> np.ndarray:
        """Bound the error of ``coordinates`` (n, K).

        Args:
            thetas: After the loads come the coefficients of the Dirichlet lifts. The last two
                columns are the interpolation errors of the load and of the operator.
            coordinates: Shape (n, K).
            coercivity: Lower bounds, shape (n,). Where one is not positive the bound is infinite.
            boundary: Orthonormal coordinates of the lifts, the basis first, (lifts, K or more).

        Returns:
            Four rows of length n: the bound, the relative bound, the norm of the reduced
            solution, and the part of the residual's norm that defects and interpolation add.
        """
        weights, defect = _weights(self.terms, thetas, coordinates, self.defect)
        first = self.terms + self.loads
        residual = weights @ self.factor
        return _bounds(residual, defect, coercivity, thetas, first, coordinates, boundary)


@jit
def _weights(terms: int, thetas: Any, coordinates: Any, defect: Any) -> Any:
    count, size = coordinates.shape
    loads = defect.size - terms * size
    weights, total = np.empty((count, defect.size)), np.empty(count)
    for k in range(count):
        row = weights[k]
        for q in range(loads):
            row[q] = thetas[k, terms + q]
        for p in range(terms):
            block, theta = row[loads + p * size :], thetas[k, p]
            for i in range(size):
                block[i] = -theta * coordinates[k, i]
        missed = 0.0
        for j in range(defect.size):
            missed += abs(row[j]) * defect[j]
        total[k] = missed
    return weights, total


@jit
def _bounds(
    residual: Any, defect: Any, alpha: Any, thetas: Any, first: int, z: Any, boundary: Any
) -> Any:
    result = np.empty((4, z.shape[0]))
    for k in range(z.shape[0]):
        square = 0.0
        for j in range(boundary.shape[1]):
            entry = z[k, j] if j < z.shape[1] else 0.0
            for g in range(boundary.shape[0]):
                entry += thetas[k, first + g] * boundary[g, j]
            square += entry * entry
        norm = math.sqrt(square)
        square = 0.0
        for j in range(residual.shape[1]):
            square += residual[k, j] * residual[k, j]
        slack = defect[k] + _UNDERFLOW * (defect[k] > 0) + thetas[k, -2] + thetas[k, -1] * norm
        bound = (_INFLATION * math.sqrt(square) + slack) / alpha[k]
        if not (alpha[k] > 0 and math.isfinite(bound)):
            bound = math.inf
        # By the triangle inequality the full-order solution's norm is at least norm - bound.
        least = norm / _INFLATION - bound
        result[0, k] = bound
        result[1, k] = 0.0 if bound == 0 else bound / least if least > 0 else math.inf
        result[2, k] = norm
        result[3, k] = slack
    return result
