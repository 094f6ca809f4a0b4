"""An affine linear system projected on a basis, with what it takes to measure its residual.

`ReducedSystem` is the record that all stages share. Projection makes it, the growth of a basis and
training solve it at their samples, and a model holds one for its field and one for each output.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels import batch_solve, residuals
from . import pencils
from .extension_norms import ExtensionNorms
from .tuning import DEFAULT_ONLINE_TUNING, OnlineTuning

# A term counts as symmetric if no entry of its skew part exceeds this share of its largest entry.
# The solve alone relies on it. The bound is that of the coordinates which result.
_SYMMETRY_TOLERANCE = 1e-12


class FieldBounds(NamedTuple):
    """The result of `ReducedSystem.bounds`. Each array has an entry for each query.

    Attributes:
        error: The bound on the norm of the error.
        relative: The bound on the error's norm over that of the full-order solution.
        norm: The norm of the reduced solution, with its Dirichlet extensions.
        least_norm: A lower bound of that norm, which allows for rounding.
        slack: What defects and interpolation errors add to the norm of the residual.
    """

    error: np.ndarray
    relative: np.ndarray
    norm: np.ndarray
    least_norm: np.ndarray
    slack: np.ndarray


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """The system ``sum_p theta_p A_p u = sum_q theta_q f_q`` on an orthonormal basis.

    **The residual terms.** There are P operator terms, F loads, and K basis vectors phi_k. The
    residual of ``u = sum_k z_k phi_k`` is

        r = sum_q theta_q f_q - sum_p sum_k theta_p z_k A_p phi_k.

    So whatever the query, r is a combination of the same C = F + P K functionals, the *residual
    terms* ``f_q`` and ``A_p phi_k``. Only their *weights* w depend on the thetas and on z.

    **Their order.** The loads come first. The operator terms follow one by one, with k running
    fastest, so ``A_p phi_k`` is number ``F + p K + k``:

        residual terms:  f_0 ... f_F-1 | A_0 phi_0 ... A_0 phi_K-1 | A_1 phi_0 ...
        weights:         theta_q       | -theta_0 z_k              | -theta_1 z_k

    A *table* is an array with a row for each residual term, in this order. If the rows are some
    linear image of the residual terms, then ``w @ table`` is that image of r.

    **The Galerkin table** has the residual terms tested on the basis, so the Galerkin equation is
    ``w @ galerkin = 0``. The K rows of one operator term are the *transpose* of its reduced matrix.

    **The residual factor** has the residual terms' Riesz representers, as coordinates in an
    orthonormal residual basis. So the products of its rows are their Gram matrix in the dual norm.
    With the stability bound that the system was built for,

        |error|  <=  (|w @ residual_factor| + |w| @ defects) / stability.

    The first summand is the root of a sum of squares. The quadratic form of the Gram matrix would
    cancel, and lose half of the digits of a small residual.

    **The norm of a residual** is as a rule the dual norm, and the numerator then bounds |r|_*. The
    exception is the primal system in the cell of an inf-sup anchor, with the operator B and the
    bound sigma of its least singular value. Its factor has sigma B^-1 g in place of the representer
    of each residual term g. The numerator then bounds only sigma |B^-1 r|, which is at most |r|_*.
    The error bound holds because that cell's proof gives sigma |B^-1 A v| >= stability |v|. No
    attribute tells the two cases apart, so never pair the numerator with another inf-sup bound.

    **Thetas** have shape (n, P + F or more) for n queries: those of the operator, then those of the
    loads, and then any others. A transient at a frequency has complex thetas and coordinates.

    Attributes:
        term_count: The number P of operator terms.
        galerkin: The Galerkin table, shape (C, K).
        residual_factor: The residual factor, shape (C, R) for R vectors in the residual basis.
        defects: Bounds on the norm of what the factor misses of each residual term, through
            rounding, truncation and inexact solves, shape (C,).
        least_squares: Whether the solution is that of least residual, and not Galerkin's. That
            choice is stable for any well-posed problem.

    Example:
        Take ``(A_0 + 2 A_1) u = f`` in the plane, with the Euclidean norm and one basis vector.

        >>> f, phi = np.array([3.0, 4.0]), np.array([1.0, 0.0])
        >>> A_0, A_1 = np.eye(2), np.diag([1.0, 5.0])
        >>> terms = np.array([f, A_0 @ phi, A_1 @ phi])
        >>> system = ReducedSystem(2, terms @ phi[:, None], terms, defects=np.zeros(3))
        >>> thetas = np.array([[1.0, 2.0, 1.0]])
        >>> z, is_regular = system.solve(thetas)
        >>> system.residual_weights(thetas, z)
        array([[ 1., -1., -2.]])
        >>> system.residual(thetas, z).round(12) + 0
        array([[0., 4.]])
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
        """The number F of load terms."""
        return len(self.galerkin) - self.term_count * self.size

    @property
    def theta_count(self) -> int:
        """The number P + F of the system's own thetas. Any others in a row come after these."""
        return self.term_count + self.load_count

    def operator_thetas(self, thetas: np.ndarray) -> np.ndarray:
        """The P thetas of the operator, from the last axis of ``thetas``."""
        return thetas[..., : self.term_count]

    def load_thetas(self, thetas: np.ndarray) -> np.ndarray:
        """The F thetas of the loads, from the last axis of ``thetas``."""
        return thetas[..., self.term_count : self.theta_count]

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the solve may read one triangle only of each term of its matrix."""
        if self.least_squares:  # Normal equations are symmetric.
            return True
        terms = self.operator_rows(self.galerkin)
        skew_parts = abs(terms - terms.mT).max(axis=(1, 2))
        return bool((skew_parts <= _SYMMETRY_TOLERANCE * abs(terms).max(axis=(1, 2))).all())

    def latent_equation(self, wanted: str = "galerkin") -> str:
        """The equation of a manifold in this system: the ``wanted`` one, if that is stable."""
        return "least_residual" if self.least_squares else wanted

    def operator_rows(self, table: np.ndarray) -> np.ndarray:
        """The rows of the ``A_p phi_k`` in ``table`` (C, width), with shape (P, K, width)."""
        return table[self.load_count :].reshape(self.term_count, self.size, table.shape[1])

    def sum_loads(self, table: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The load ``sum_q theta_q f_q`` of each query in the columns of ``table``: (n, width)."""
        return self.load_thetas(thetas) @ table[: self.load_count]

    def sum_operator(self, table: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The rows ``sum_p theta_p A_p phi_k`` of each query, from ``table``: (n, K, width)."""
        return np.tensordot(self.operator_thetas(thetas), self.operator_rows(table), 1)

    def residual_weights(self, thetas: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The weights w (n, C) of the residual terms in the residuals of ``coordinates`` (n, K)."""
        return residuals.residual_weights(self.term_count, thetas, coordinates, self.defects)[0]

    def residual(self, thetas: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The residuals of ``coordinates`` (n, K) in the residual basis, shape (n, R)."""
        return self.residual_weights(thetas, coordinates) @ self.residual_factor

    def solve(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates (n, K), and whether each matrix was regular. If not, they are zero."""
        table = np.ascontiguousarray(self.galerkin)
        term_count = self.term_count
        is_large = self.size > DEFAULT_ONLINE_TUNING.max_simd_size and not self.least_squares
        if np.iscomplexobj(thetas) or is_large:
            terms, loads = self.operator_rows(table), self.sum_loads(table, thetas)
            return pencils.solve(terms, self.is_symmetric, self.operator_thetas(thetas), loads)
        if self.least_squares:
            table, thetas = self.normal_equations, self._normal_thetas(thetas)
            term_count, _ = self.normal_counts
        return batch_solve.solve_queries(table, term_count, self.is_symmetric, thetas)

    @property
    def normal_counts(self) -> tuple[int, int]:
        """The operator terms and the loads in `normal_equations`. A Galerkin system has none."""
        if not self.least_squares:
            return 0, 0
        return self.term_count * (self.term_count + 1) // 2, self.term_count * self.load_count

    @cached_property
    def normal_equations(self) -> np.ndarray:
        """The normal equations of least squares, as the Galerkin table of another affine system.

        That system has a load for each product theta_p theta_f of a term p and a load f, with f
        running fastest. It has an operator term for each product theta_p theta_q with p <= q, with
        q running fastest. The table has no rows unless ``least_squares`` is set.
        """
        if not self.least_squares:
            return np.empty((0, self.size))
        images = self.operator_rows(self.residual_factor)
        blocks = list(self.residual_factor[: self.load_count] @ images.mT)
        for p, image in enumerate(images):
            products = image @ images[p:].mT
            blocks.append(products[0])
            blocks.extend(products[1:] + products[1:].mT)
        return np.vstack(blocks)

    def _normal_thetas(self, thetas: np.ndarray) -> np.ndarray:
        """The products of ``thetas`` that are the thetas of `normal_equations`."""
        of_operator, of_loads = self.operator_thetas(thetas), self.load_thetas(thetas)
        p, q = np.triu_indices(self.term_count)
        blocks = [of_operator[:, p] * of_operator[:, q]]
        blocks += [theta[:, None] * of_loads for theta in of_operator.T]
        return np.ascontiguousarray(np.hstack(blocks))

    def triangular_factor(self) -> np.ndarray:
        """An upper triangular T, (at most C, C), with ``|T @ w| = |w @ residual_factor|``."""
        transposed = self.residual_factor.T
        rows, columns = transposed.shape
        if rows <= columns and not np.tril(transposed, -1).any():
            return transposed
        return np.linalg.qr(transposed, mode="r")

    def restrict(self, change: np.ndarray) -> "ReducedSystem":
        """The system on the basis ``old @ change``, where ``change`` has orthonormal columns.

        The new factor is made triangular, which shrinks the residual basis to what the new residual
        terms span. Their defects follow from the triangle inequality.
        """
        factor = restrict_table(self.residual_factor, self.term_count, change)
        factor = np.ascontiguousarray(np.linalg.qr(factor.T, mode="r").T)
        return ReducedSystem(
            term_count=self.term_count,
            galerkin=restrict_table(self.galerkin, self.term_count, change) @ change,
            residual_factor=factor,
            defects=restrict_table(self.defects[:, None], self.term_count, abs(change))[:, 0],
            least_squares=self.least_squares,
        )

    def leading(self, size: int) -> "ReducedSystem":
        """The system on the first ``size`` basis vectors, with the same residual basis."""
        after_loads = np.arange(len(self.defects)) - self.load_count
        is_kept = (after_loads < 0) | (after_loads % self.size < size)
        return replace(
            self,
            galerkin=np.ascontiguousarray(self.galerkin[is_kept, :size]),
            residual_factor=self.residual_factor[is_kept],
            defects=self.defects[is_kept],
        )

    def bounds(
        self,
        thetas: np.ndarray,
        coordinates: np.ndarray,
        stability: np.ndarray,
        extensions: ExtensionNorms,
    ) -> FieldBounds:
        """Bound the errors of any ``coordinates``, real or complex, by the formulas of `query`.

        This serves growth and training, whose samples come with their thetas and stability bounds.

        Args:
            thetas: Those of the Dirichlet extensions follow those of the loads. The last two
                columns are the interpolation errors of the load and of the operator.
            coordinates: Shape (n, K).
            stability: Lower bounds of the stability constant, shape (n,). Where one is not
                positive, the error bound is infinite.
            extensions: The norms of the Dirichlet extensions.
        """
        weights, defect_sums = residuals.residual_weights(
            self.term_count, thetas, coordinates, self.defects
        )
        residual_norms = row_norms(real_rows(weights) @ self.residual_factor, len(weights))
        rows = residuals.field_bounds(
            residual_norms,
            defect_sums,
            stability,
            thetas,
            self.theta_count,
            coordinates,
            _as_arrays(extensions),
        )
        return FieldBounds(*rows)


def field_norms(extensions: ExtensionNorms, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The norms (n,) of n fields, and lower bounds of them, as in `FieldBounds`.

    A row of ``states`` (n, K + G) has a field's K coordinates, and then the coefficients of its G
    Dirichlet extensions.
    """
    count = len(extensions)
    size = states.shape[1] - count
    coordinates = np.ascontiguousarray(states[:, :size])
    # There is no system, so the thetas are those of the extensions and errors of zero.
    thetas = np.zeros((len(states), count + residuals.INTERPOLATION_ERROR_COUNT))
    thetas[:, :count] = states[:, size:]
    zeros = np.zeros(len(states))
    bounds = FieldBounds(
        *residuals.field_bounds(zeros, zeros, zeros, thetas, 0, coordinates, _as_arrays(extensions))
    )
    return bounds.norm, bounds.least_norm


def _as_arrays(extensions: ExtensionNorms) -> residuals.ExtensionArrays:
    return residuals.ExtensionArrays(**vars(extensions))


def restrict_table(table: np.ndarray, term_count: int, change: np.ndarray) -> np.ndarray:
    """Rewrite the rows of ``table`` (C, width) for the basis ``old @ change``.

    The loads keep their rows, and the rows of each operator term are combined as the basis is.
    """
    size = len(change)
    load_count = len(table) - term_count * size
    operator_rows = table[load_count:].reshape(term_count, size, table.shape[1])
    return np.vstack([table[:load_count], *(change.T @ operator_rows)])


def row_chunks(
    count: int, width: int, tuning: OnlineTuning = DEFAULT_ONLINE_TUNING
) -> Iterator[slice]:
    """Cut ``count`` rows into chunks, so that work arrays of ``width`` numbers a row stay small.

    There is always at least one chunk, which is empty if there are no rows.
    """
    step = max(tuning.chunk_numbers // max(width, 1), tuning.min_chunk_rows)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def real_rows(rows: np.ndarray) -> np.ndarray:
    """Stack the real parts of complex ``rows`` above their imaginary parts. Real rows are kept."""
    return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def row_norms(rows: np.ndarray, count: int) -> np.ndarray:
    """The Euclidean norms of ``count`` real or complex rows, which are given as `real_rows`."""
    squares = np.vecdot(rows, rows)
    if len(rows) > count:
        squares = squares[:count] + squares[count:]
    return np.sqrt(squares)
