"""The few distinct values that quantities take on the cells or facets of a mesh."""

from mpi4py import MPI

import numpy as np
import ufl

from ...symbolic import cases
from ..matrix import ROUNDING
from ..parallel import allgather, global_max


def distinct_rows(
    comm: MPI.Comm, quantities: list[ufl.core.expr.Expr], tables: list[np.ndarray]
) -> np.ndarray | None:
    """One row (cases, components) for each tight cluster of all ranks' values. Collective.

    ``tables`` has the values (entities, components) of each of the ``quantities``. The result is
    None if the clusters are many, or not tight. A Function's values are exact. Geometry has the
    rounding of the mesh's points, and a component of a normal has it relative to the whole normal.
    """
    widths = [table.shape[1] for table in tables]
    ranges = [_range_of_sizes(comm, abs(table)) for table in tables]
    is_geometry = [
        isinstance(cases.without_restriction(q), ufl.classes.GeometricQuantity) for q in quantities
    ]
    is_vector = [bool(quantity.ufl_shape) for quantity in quantities]
    peaks = np.repeat([most or 1.0 for _, most in ranges], widths)
    geometric = np.repeat(is_geometry, widths)
    floors = np.where(geometric & np.repeat(is_vector, widths), peaks, 0)

    def yardsticks(row: np.ndarray) -> np.ndarray:
        parts = zip(quantities, np.split(row, np.cumsum(widths)[:-1]), ranges)
        return np.concatenate([cases.distance_scales(q, part, *sizes) for q, part, sizes in parts])

    table = np.hstack(tables)
    centres: list[np.ndarray] = []
    while rows := [row for part in allgather(comm, table[:1].tolist()) for row in part]:
        row = np.array(min(rows))
        differences = abs(table - row)
        with np.errstate(over="ignore"):
            near = (differences / yardsticks(row)).sum(axis=1) < 2 * cases.SAME_CASE_DISTANCE * len(
                row
            )
        rounding = np.where(geometric, 5e-13, 4 * ROUNDING) * np.maximum(abs(row), floors)
        if len(centres) == cases.MOST_CASES or global_max(comm, differences[near] > rounding):
            return None
        centres.append(np.where(abs(row) < 1e-14 * floors, 0, row))
        table = table[~near]
    distinct = np.reshape(centres, (-1, len(peaks)))
    # The order must not depend on the partition, and so not on the rounding of the geometry.
    return distinct[np.lexsort(np.where(geometric, (distinct / peaks).round(6), distinct).T)]


def _range_of_sizes(comm: MPI.Comm, sizes: np.ndarray) -> tuple[float, float]:
    """The least of all ranks' ``sizes`` that is not zero, and the largest."""
    return min(allgather(comm, sizes[sizes > 0].min(initial=np.inf))), global_max(comm, sizes)
