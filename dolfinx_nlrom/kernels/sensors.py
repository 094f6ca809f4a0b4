"""The values and the bounds of an array of sensors. `online.query.read_sensors` defines them."""

import numpy as np

from .jit import inline, jit


@jit
def read_sensors(
    tables: np.ndarray,
    places: np.ndarray,
    on_extensions: np.ndarray,
    gains: np.ndarray,
    thetas: np.ndarray,
    coordinates: np.ndarray,
    charts: np.ndarray,
    errors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values (n, m) of a `SensorArray` and their bounds (n, m), for n answered queries.

    The m sensors have Q terms, and the model has G Dirichlet extensions. The arguments are in no
    record, because Numba takes longer to pass one than a single query takes here.

    Args:
        tables: The tables of the `Atlas`, which hold the functional (Q, K, m) of each chart.
        places: For each chart, where its functional starts in ``tables``, and its size K.
        on_extensions: The terms on the extensions, shape (Q, G, m).
        gains: What the bound gains for a unit of the field's bound, of the norm of the field's free
            part, and of each extension's theta. The shape is (Q, 2 + G, m).
        thetas: Those of the terms and then those of the extensions, shape (n, Q + G).
        coordinates: The solutions, each in the basis of its chart.
        charts: The number of each query's chart, shape (n,).
        errors: The bound on each solution's error, shape (n,).
    """
    term_count, extension_count, sensor_count = on_extensions.shape
    values = np.zeros((len(coordinates), sensor_count))
    bounds = np.zeros((len(coordinates), sensor_count))
    for query in range(len(coordinates)):
        start, size = places[int(charts[query])]
        value, bound = values[query], bounds[query]
        square = 0.0
        for k in range(size):
            square += coordinates[query, k] ** 2
        for q in range(term_count):
            theta = thetas[query, q]
            for k in range(size):
                row = tables[start + (q * size + k) * sensor_count :]
                _add_multiple(theta * coordinates[query, k], row, value)
            _add_multiple(abs(theta * errors[query]), gains[q, 0], bound)
            _add_multiple(abs(theta * np.sqrt(square)), gains[q, 1], bound)
            for g in range(extension_count):
                weight = theta * thetas[query, term_count + g]
                _add_multiple(weight, on_extensions[q, g], value)
                _add_multiple(abs(weight), gains[q, 2 + g], bound)
        if not errors[query] < np.inf:
            bound[:] = np.inf
    return values, bounds


@inline
def _add_multiple(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]
