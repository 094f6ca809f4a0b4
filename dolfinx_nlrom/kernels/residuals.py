"""Residual weights and error bounds for given coordinates, real or complex."""

import math

import numpy as np

from .bounds import error_bound, least_norm, relative_bound
from .jit import inline, jit

# The last columns of a table of thetas: the interpolation errors and, before them in an output's
# table, its value on the Dirichlet lifts.
OFFSET, LOAD_ERROR, OPERATOR_ERROR = -3, -2, -1


@inline
def _square(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inline
def _modulus(number: complex) -> float:
    return math.sqrt(_square(number)) if number.imag else abs(number.real)


@jit
def residual_weights(
    terms: int, thetas: np.ndarray, coordinates: np.ndarray, defect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count, size = coordinates.shape
    loads = defect.size - terms * size
    weights, total = np.empty((count, defect.size), thetas.dtype), np.empty(count)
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
            missed += _modulus(row[j]) * defect[j]
        total[k] = missed
    return weights, total


@jit
def field_bounds(
    residuals: np.ndarray,
    defects: np.ndarray,
    alpha: np.ndarray,
    thetas: np.ndarray,
    first: int,
    z: np.ndarray,
    coordinates: np.ndarray,
    extensions: np.ndarray,
    signs: np.ndarray,
    inner_defects: np.ndarray,
    outer_defects: np.ndarray,
    distortion: float,
) -> np.ndarray:
    result = np.empty((5, z.shape[0]))
    count, definite = coordinates.shape[0], (signs > 0).all()
    for k in range(z.shape[0]):
        inner = outer = whole = inner_defect = outer_defect = 0.0
        for j in range(coordinates.shape[1]):
            entry = z[k, j] if j < z.shape[1] else 0.0
            for g in range(count):
                entry += thetas[k, first + g] * coordinates[g, j]
            inner += _square(entry)
        for j in range(count):
            entry = 0.0
            for g in range(count):
                entry += thetas[k, first + g] * extensions[g, j]
            outer += signs[j] * _square(entry)
            whole += _square(entry)
            inner_defect += abs(thetas[k, first + j]) * inner_defects[j]
            outer_defect += abs(thetas[k, first + j]) * outer_defects[j]
        norm = math.sqrt(inner + whole)
        slack = defects[k] + thetas[k, LOAD_ERROR].real + thetas[k, OPERATOR_ERROR].real * norm
        bound = error_bound(residuals[k], slack, alpha[k])
        parts = (math.sqrt(inner), inner_defect, outer, outer_defect, distortion, definite)
        result[0, k], result[2, k], result[4, k] = bound, norm, slack
        result[1, k], result[3, k] = relative_bound(bound, *parts), least_norm(0.0, *parts)
    return result
