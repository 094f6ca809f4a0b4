"""Sparse residuals as if in twice the working precision (Ogita, Rump and Oishi's Dot2)."""

import functools

import numpy as np

from .jit import jit

# Multiplying by this splits a double into two halves whose products are exact (Dekker).
_SPLITTER = 2.0**27 + 1


@functools.partial(jit, reorder=False)
def residual(
    pointers: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """``b - A x`` for the CSR matrix A and vectors x and b.

    A row of n entries is off by at most eps |result| + (n eps)^2 (|b| + |A| |x|).
    """
    result = np.empty(b.size)
    for i in range(b.size):
        total, lost = b[i], 0.0
        for k in range(pointers[i], pointers[i + 1]):
            left, right = -entries[k], x[columns[k]]
            left_high = _SPLITTER * left - (_SPLITTER * left - left)
            right_high = _SPLITTER * right - (_SPLITTER * right - right)
            left_low, right_low, product = left - left_high, right - right_high, left * right
            rest = product - left_high * right_high - left_low * right_high - left_high * right_low
            added = total + product
            taken = added - total
            lost += (total - (added - taken)) + (product - taken) + (left_low * right_low - rest)
            total = added
        result[i] = total + lost
    return result
