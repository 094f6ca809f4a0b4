"""An affine linear system projected on a basis, with the dual norm of its residual."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels import batch_solve
from ..kernels.residuals import field_bounds, residual_weights
from ..kernels.simd import LANES
from . import pencils
from .extension_norms import ExtensionNorms


class FieldBounds(NamedTuple):
    """The result of `ReducedSystem.bounds`. Each array has an entry for each query.

    Attributes:
        error: The bound on the error's norm.
        relative: The bound on that over the full-order solution's norm.
        norm: The norm of the reduced solution with its lifts.
        least_norm: A lower bound of that.
        slack: The part of the residual's norm that defects and interpolation add.
    """

    error: np.ndarray
    relative: np.ndarray
    norm: np.ndarray
    least_norm: np.ndarray
    slack: np.ndarray


def row_chunks(count: int, width: int) -> Iterator[slice]:
    """Cut ``count`` rows into pieces whose work arrays, ``width`` numbers a row, stay small."""
    step = max(2**18 // max(width, 1), 16)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def normal_counts(terms: int, loads: int) -> tuple[int, int]:
    """The terms and the loads of `ReducedSystem.normal_equations`."""
    return terms * (terms + 1) // 2, terms * loads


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
    Those of a transient at a frequency are complex, and so are its coordinates.

    Attributes:
        terms: The number of operator terms.
        galerkin: The generators tested on the basis, shape (columns, K).
        factor: The generators in orthonormal coordinates of the dual space, (columns, rows).
        defect: Bounds on the dual norm of what ``factor`` misses of each generator through
            rounding, truncation and inexact solves, shape (columns,).
        least_squares: Whether its solution is that of least residual, and not Galerkin's. That is
            stable for any well-posed problem.
    """

    term_count: int
    galerkin: np.ndarray
    residual_factor: np.ndarray
    defects: np.ndarray
    least_squares: bool = False

    @property
    def size(self) -> int:
        """The number K of basis vectors."""
        return self.galerkin.shape[1]

    @property
    def load_count(self) -> int:
        """The number of load terms."""
        return len(self.galerkin) - self.term_count * self.size

    def operator_rows(self, table: np.ndarray) -> np.ndarray:
        """The operator rows of ``table``, shape (terms, K, width)."""
        return table[self.load_count :].reshape(self.term_count, self.size, table.shape[1])

    def sum_loads(self, table: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Sum the loads of ``table``. Returns shape (n, width)."""
        return (
            thetas[:, self.term_count : self.term_count + self.load_count]
            @ table[: self.load_count]
        )

    def sum_operator(self, table: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Sum the terms of ``table``. Returns the transposed matrices, shape (n, K, width)."""
        return np.tensordot(thetas[:, : self.term_count], self.operator_rows(table), 1)

    def residual_weights(self, thetas: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Each generator's weight in the residual of ``coordinates`` (n, K): (n, columns)."""
        return residual_weights(self.term_count, thetas, coordinates, self.defects)[0]

    def solve(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates (n, K), and where the matrix was regular (else they are 0)."""
        table, terms = np.ascontiguousarray(self.galerkin), self.term_count
        if np.iscomplexobj(thetas):
            loads = self.sum_loads(table, thetas)
            return pencils.solve(
                self.operator_rows(table), self.is_symmetric, thetas[:, :terms], loads
            )
        if self.least_squares:
            own, (first, second) = thetas[:, :terms], np.triu_indices(terms)
            loads = own[:, :, None] * thetas[:, None, terms : terms + self.load_count]
            thetas = np.hstack([own[:, first] * own[:, second], *loads.transpose(1, 0, 2)])
            table, terms, thetas = self.normal_equations, len(first), np.ascontiguousarray(thetas)
        room = batch_solve.solve_room(self.size) + self.size + len(table) + 1
        return batch_solve.solve_all(
            table, terms, self.is_symmetric, thetas, np.empty(LANES * room)
        )

    @cached_property
    def normal_equations(self) -> np.ndarray:
        """The normal equations as a table like ``galerkin``, or no rows unless ``least_squares``.

        Its loads go with theta_p theta_f for each term p and load f, and its terms with
        theta_p theta_q for p <= q.
        """
        if not self.least_squares:
            return np.empty((0, self.size))
        images = self.operator_rows(self.residual_factor)
        rows = [*(self.residual_factor[: self.load_count] @ images.mT)]
        for p, image in enumerate(images):
            products = image @ images[p:].mT
            rows += [products[0], *(products[1:] + products[1:].mT)]
        return np.vstack(rows)

    def latent_equation(self, wanted: str = "galerkin") -> str:
        """The latent equation to use where a user has ``wanted`` one."""
        return "least_residual" if self.least_squares else wanted

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether one triangle of each term gives a solution as good as the whole term would."""
        terms = self.operator_rows(self.galerkin)
        return self.least_squares or bool(
            (abs(terms - terms.mT).max(axis=(1, 2)) <= 1e-12 * abs(terms).max(axis=(1, 2))).all()
        )

    def triangular_factor(self) -> np.ndarray:
        """An upper triangular R (rows, columns) that gives the same norms as ``factor``."""
        upper = self.residual_factor.T
        if len(upper) <= upper.shape[1] and not np.tril(upper, -1).any():
            return upper
        return np.linalg.qr(upper, mode="r")

    def residual(self, thetas: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The residuals in orthonormal coordinates of the dual space, shape (n, rows)."""
        return self.residual_weights(thetas, coordinates) @ self.residual_factor

    def restrict(self, change: np.ndarray) -> "ReducedSystem":
        """The system on the basis ``old @ change``, for ``change`` with orthonormal columns."""
        factor = restrict_table(self.residual_factor, self.term_count, change)
        factor = np.ascontiguousarray(np.linalg.qr(factor.T, mode="r").T)
        return ReducedSystem(
            self.term_count,
            restrict_table(self.galerkin, self.term_count, change) @ change,
            factor,
            restrict_table(self.defects[:, None], self.term_count, abs(change))[:, 0],
            self.least_squares,
        )

    def leading(self, size: int) -> "ReducedSystem":
        """The system on the first ``size`` basis vectors."""
        index = np.arange(len(self.defects)) - self.load_count
        rows = (index < 0) | (index % self.size < size)
        galerkin = np.ascontiguousarray(self.galerkin[rows, :size])
        return replace(
            self,
            galerkin=galerkin,
            residual_factor=self.residual_factor[rows],
            defects=self.defects[rows],
        )

    def bounds(
        self,
        thetas: np.ndarray,
        coordinates: np.ndarray,
        coercivity: np.ndarray,
        lifts: ExtensionNorms,
    ) -> FieldBounds:
        """Bound the error of ``coordinates`` (n, K). With the generators' weights w:

            slack = |w| @ defect + load error + operator error * |u|

        and `error_bound` and `relative_bound` take it from there.

        Args:
            thetas: After the loads come the coefficients of the Dirichlet lifts. The last two
                columns are the interpolation errors of the load and of the operator.
            coordinates: Shape (n, K).
            coercivity: Lower bounds, shape (n,). Where one is not positive the bound is infinite.
            lifts: The Dirichlet lifts.
        """
        weights, defect = residual_weights(self.term_count, thetas, coordinates, self.defects)
        residuals = row_norms(real_rows(weights) @ self.residual_factor, len(weights))
        first, parts = self.term_count + self.load_count, vars(lifts).values()
        return FieldBounds(
            *field_bounds(residuals, defect, coercivity, thetas, first, coordinates, *parts)
        )


def real_rows(rows: np.ndarray) -> np.ndarray:
    """Real ``rows`` as they are. For complex ones the real parts, and below them the imaginary."""
    return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def row_norms(rows: np.ndarray, count: int) -> np.ndarray:
    """The norms of the ``count`` rows whose `real_rows` are ``rows``."""
    squares = np.vecdot(rows, rows)
    return np.sqrt(squares if len(rows) == count else squares[:count] + squares[count:])


def field_norms(lifts: ExtensionNorms, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`FieldBounds.norm` and `FieldBounds.least_norm` for ``states`` (n, K + G): coordinates, then thetas."""
    size, zeros = states.shape[1] - len(lifts), np.zeros(len(states))
    thetas, z = np.zeros((len(states), len(lifts) + 2)), np.ascontiguousarray(states[:, :size])
    thetas[:, : len(lifts)] = states[:, size:]
    found = FieldBounds(*field_bounds(zeros, zeros, zeros, thetas, 0, z, *vars(lifts).values()))
    return found.norm, found.least_norm
