"""The values and bounds of an array of sensors."""

import numpy as np

from .jit import jit


@jit
def read(
    tables: np.ndarray,
    places: np.ndarray,
    on_lifts: np.ndarray,
    gains: np.ndarray,
    thetas: np.ndarray,
    points: np.ndarray,
    charts: np.ndarray,
    errors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the bounds (n, m) of `SensorArray`, for n queries that have been answered.

    A row of ``places`` says where a chart's ``functional`` starts in ``tables``, and its K.
    """
    terms, lifts, count = on_lifts.shape
    values, bounds = np.zeros((len(points), count)), np.zeros((len(points), count))
    for k in range(len(points)):
        start, size = places[int(charts[k])]
        value, bound, square = values[k], bounds[k], 0.0
        for i in range(size):
            square += points[k, i] ** 2
        for q in range(terms):
            for i in range(size + lifts):
                at = start + (q * size + i) * count
                row = tables[at : at + count] if i < size else on_lifts[q, i - size]
                weight = thetas[k, q] * (points[k, i] if i < size else thetas[k, terms + i - size])
                for j in range(count):
                    value[j] += weight * row[j]
            for i in range(2 + lifts):
                row, own = gains[q, i], thetas[k, terms + i - 2] if i > 1 else np.sqrt(square)
                weight = abs(thetas[k, q] * (own if i else errors[k]))
                for j in range(count):
                    bound[j] += weight * row[j]
        if not errors[k] < np.inf:
            bound[:] = np.inf
    return values, bounds
