"""Residuals of a sparse system, as if they were computed in twice the working precision.

The residual of an accurate solution is the difference of two nearly equal vectors, so that plain
arithmetic leaves little but rounding of it. Here the rounding error of each product and each sum is
found exactly, and these errors are added up on the side. This is the algorithm Dot2 of Ogita, Rump
and Oishi. The compiler must not reorder it, or it would simplify the errors to zero.
"""

import functools

import numpy as np

from .jit import jit

# Multiplying by this splits a double into two halves whose products are exact (Dekker).
_SPLITTER = 2.0**27 + 1


@functools.partial(jit, reorder=False)
def residual(
    pointers: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Return ``b - A x`` for the vectors ``x`` and ``b``.

    The matrix A is given by the ``pointers``, ``columns`` and ``entries`` of the CSR format. The
    result for a row of n entries is off by at most eps |result| + (n eps)^2 (|b| + |A| |x|).
    """
    result = np.empty(b.size)
    for i in range(b.size):
        total = b[i]
        error = 0.0
        for k in range(pointers[i], pointers[i + 1]):
            # Dekker's product: left * right = product + product_error, exactly.
            left = -entries[k]
            left_high = _SPLITTER * left - (_SPLITTER * left - left)
            left_low = left - left_high
            right = x[columns[k]]
            right_high = _SPLITTER * right - (_SPLITTER * right - right)
            right_low = right - right_high
            product = left * right
            rest = product - left_high * right_high - left_low * right_high - left_high * right_low
            product_error = left_low * right_low - rest

            # Knuth's sum: total + product = new_total + sum_error, exactly.
            new_total = total + product
            absorbed = new_total - total
            sum_error = (total - (new_total - absorbed)) + (product - absorbed)

            error += sum_error + product_error
            total = new_total
        result[i] = total + error
    return result
