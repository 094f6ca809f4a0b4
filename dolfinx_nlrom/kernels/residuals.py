"""Residual weights and error bounds for given coordinates, real or complex.

These kernels serve `ReducedSystem`, and so the samples of growth and training. They compute steps
of `online.query` for a table of thetas, with a row for each query.

So the field's bound exists three times: as its definition in `online.query`, in
`query_bounds.bound_field` for a model's queries, and in `field_bounds` here. The last decides when
a basis or a chart is good enough, and leaves out the drift, which arises only later.
tests/online/test_query.py holds both kernels against the definition.
"""

import math
from typing import NamedTuple

import numpy as np

from .bounds import NormParts, error_bound, least_norm, relative_bound
from .jit import inline, jit

# A row of thetas is read by position, and offline/affine/equations.py writes it. It starts with the
# thetas of the operator and of the loads, and ends with the interpolation errors of the load and of
# the operator.
INTERPOLATION_ERROR_COUNT = 2
LOAD_ERROR = -2
OPERATOR_ERROR = -1
# Before these, the thetas of an output have its offset: its value on the Dirichlet extensions.
OFFSET = -3


class ExtensionArrays(NamedTuple):
    """The fields of `ExtensionNorms`, in a record that Numba can take."""

    coordinates: np.ndarray
    outer_factor: np.ndarray
    signs: np.ndarray
    inner_defects: np.ndarray
    outer_defects: np.ndarray
    distortion: float


@inline
def _squared_modulus(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inline
def _modulus(number: complex) -> float:
    """The absolute value. That of a real number is taken with no square, which could underflow."""
    return math.sqrt(_squared_modulus(number)) if number.imag else abs(number.real)


@jit
def residual_weights(
    term_count: int, thetas: np.ndarray, coordinates: np.ndarray, defects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights w (n, C) of the C residual terms, and the sums |w| @ ``defects`` (n,).

    ``coordinates`` has shape (n, K), and the system has ``term_count`` operator terms.
    """
    count, size = coordinates.shape
    load_count = defects.size - term_count * size
    weights = np.empty((count, defects.size), thetas.dtype)
    defect_sums = np.empty(count)
    for query in range(count):
        row = weights[query]
        for q in range(load_count):
            row[q] = thetas[query, term_count + q]
        for p in range(term_count):
            block, theta = row[load_count + p * size :], thetas[query, p]
            for k in range(size):
                block[k] = -theta * coordinates[query, k]
        total = 0.0
        for j in range(defects.size):
            total += _modulus(row[j]) * defects[j]
        defect_sums[query] = total
    return weights, defect_sums


@jit
def field_bounds(
    residual_norms: np.ndarray,
    defect_sums: np.ndarray,
    stability: np.ndarray,
    thetas: np.ndarray,
    first_extension: int,
    z: np.ndarray,
    extensions: ExtensionArrays,
) -> np.ndarray:
    """The five fields of `FieldBounds` for n queries, as the rows of an array (5, n).

    Args:
        residual_norms: The norms of the residuals in the residual basis, shape (n,).
        defect_sums: What the defects add to them, shape (n,).
        stability: The stability bounds, shape (n,).
        thetas: A row for each query, which ends with the two interpolation errors.
        first_extension: The column of ``thetas`` at which those of the extensions start.
        z: The coordinates, shape (n, K).
        extensions: The norms of the Dirichlet extensions.
    """
    coordinates, outer_factor, signs, inner_defects, outer_defects, distortion = extensions
    extension_count, is_definite = coordinates.shape[0], bool((signs > 0).all())
    rows = np.empty((5, z.shape[0]))
    errors, relative_errors, norms, least_norms, slacks = (
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
    )
    for query in range(z.shape[0]):
        inner_square = 0.0
        for j in range(coordinates.shape[1]):
            entry = z[query, j] if j < z.shape[1] else 0.0
            for g in range(extension_count):
                entry += thetas[query, first_extension + g] * coordinates[g, j]
            inner_square += _squared_modulus(entry)

        outer = unsigned_outer = inner_defect = outer_defect = 0.0
        for j in range(extension_count):
            entry = 0.0
            for g in range(extension_count):
                entry += thetas[query, first_extension + g] * outer_factor[g, j]
            outer += signs[j] * _squared_modulus(entry)
            unsigned_outer += _squared_modulus(entry)
            inner_defect += abs(thetas[query, first_extension + j]) * inner_defects[j]
            outer_defect += abs(thetas[query, first_extension + j]) * outer_defects[j]

        norm = math.sqrt(inner_square + unsigned_outer)
        slack = (
            defect_sums[query]
            + thetas[query, LOAD_ERROR].real
            + thetas[query, OPERATOR_ERROR].real * norm
        )
        error = error_bound(residual_norms[query], slack, stability[query])
        parts = NormParts(
            inner=math.sqrt(inner_square),
            inner_defect=inner_defect,
            outer=outer,
            outer_defect=outer_defect,
            distortion=distortion,
            is_definite=is_definite,
        )
        errors[query] = error
        norms[query] = norm
        slacks[query] = slack
        relative_errors[query] = relative_bound(error, parts)
        least_norms[query] = least_norm(0.0, parts)
    return rows
