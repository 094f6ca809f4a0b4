"""The few distinct values that quantities take on the cells or facets of a mesh.

A marker Function, or the normal of a polygon, takes only a few values. With each of them put in, an
integrand splits into affine terms exactly: see `symbolic.cases`. But computed normals differ by
rounding from facet to facet, so the values form *clusters*. A cluster holds all values that the
conditions of those cases could not tell apart. It is *tight* if they differ by rounding only, and
only then may one value stand for all.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from ufl import classes as uc

from ...symbolic import cases
from ...symbolic.substitution import without_restriction
from ..matrix import ROUNDING
from ..parallel import allgather, global_any, global_max

# The relative width of a tight cluster. A Function's values are exact, while geometry has the
# rounding of the mesh's points.
_FUNCTION_ROUNDING = 4 * ROUNDING
_GEOMETRY_ROUNDING = 5e-13
# A component of a normal is taken for zero below this share of the whole normal.
_ZERO_COMPONENT = 1e-14
# Geometry is sorted by so many digits, which the partition of the mesh does not change.
_SORTING_DIGITS = 6


class _SizeRange(NamedTuple):
    """The ``least`` absolute value of a quantity that is not zero, and the ``largest``."""

    least: float
    largest: float


def distinct_rows(
    comm: MPI.Comm, quantities: list[uc.Expr], tables: list[np.ndarray], max_cases: int
) -> np.ndarray | None:
    """Return one row for each cluster of the values of all ranks. Collective.

    Args:
        comm: The communicator.
        quantities: Functions or geometric quantities, which may be restricted to a facet's side.
        tables: The values of each quantity on this rank, shape (entities, its components).
        max_cases: The largest number of clusters that is of use.

    Returns:
        The rows, shape (clusters, all components), in an order that does not depend on the
        partition. The result is None if the clusters are too many, or if one is not tight.
    """
    components = _ComponentScales(comm, quantities, tables)
    remaining = np.hstack(tables)
    centres: list[np.ndarray] = []
    while (centre := _next_centre(comm, remaining)) is not None:
        if len(centres) == max_cases:
            return None
        differences = abs(remaining - centre)
        in_cluster = components.are_one_case(centre, differences)
        if global_any(comm, differences[in_cluster] > components.rounding(centre)):
            return None
        centres.append(components.with_exact_zeros(centre))
        remaining = remaining[~in_cluster]
    return components.sort(np.reshape(centres, (-1, remaining.shape[1])))


class _ComponentScales:
    """What the components of the rows of `distinct_rows` are measured against. Collective."""

    def __init__(self, comm: MPI.Comm, quantities: list[uc.Expr], tables: list[np.ndarray]) -> None:
        self._quantities = quantities
        self._widths = [table.shape[1] for table in tables]
        self._ranges = [_size_range(comm, abs(table)) for table in tables]
        is_geometry = [isinstance(without_restriction(q), uc.GeometricQuantity) for q in quantities]
        is_vector = [bool(quantity.ufl_shape) for quantity in quantities]
        # The arrays have an entry for each component.
        self._is_geometry = np.repeat(is_geometry, self._widths)
        self._peaks = np.repeat([sizes.largest or 1.0 for sizes in self._ranges], self._widths)
        # A component of a normal has its rounding relative to the whole normal.
        is_in_normal = self._is_geometry & np.repeat(is_vector, self._widths)
        self._least_sizes = np.where(is_in_normal, self._peaks, 0)

    def are_one_case(self, centre: np.ndarray, differences: np.ndarray) -> np.ndarray:
        """Return which rows count as the case ``centre``, given their ``differences`` from it."""
        parts = np.split(centre, np.cumsum(self._widths)[:-1])
        distance_scales = [
            cases.distance_scales(quantity, part, sizes.least, sizes.largest)
            for quantity, part, sizes in zip(self._quantities, parts, self._ranges)
        ]
        with np.errstate(over="ignore"):
            distances = (differences / np.concatenate(distance_scales)).sum(axis=1)
        return distances < 2 * cases.SAME_CASE_DISTANCE * len(centre)

    def rounding(self, centre: np.ndarray) -> np.ndarray:
        """Return by how much each component may differ from ``centre`` in a tight cluster."""
        shares = np.where(self._is_geometry, _GEOMETRY_ROUNDING, _FUNCTION_ROUNDING)
        return shares * np.maximum(abs(centre), self._least_sizes)

    def with_exact_zeros(self, centre: np.ndarray) -> np.ndarray:
        """Return ``centre`` with zeros for those components of a normal that are mere rounding."""
        return np.where(abs(centre) < _ZERO_COMPONENT * self._least_sizes, 0, centre)

    def sort(self, rows: np.ndarray) -> np.ndarray:
        """Return the ``rows`` in an order that does not depend on the rounding of the geometry."""
        keys = np.where(self._is_geometry, (rows / self._peaks).round(_SORTING_DIGITS), rows)
        return rows[np.lexsort(keys.T)]


def _next_centre(comm: MPI.Comm, remaining: np.ndarray) -> np.ndarray | None:
    """Return the least of the ranks' first ``remaining`` rows, or None if none has any left."""
    first_rows = [row for rows in allgather(comm, remaining[:1].tolist()) for row in rows]
    return np.array(min(first_rows)) if first_rows else None


def _size_range(comm: MPI.Comm, sizes: np.ndarray) -> _SizeRange:
    """Return the range of the positive ``sizes`` of all ranks. Collective."""
    least = min(allgather(comm, sizes[sizes > 0].min(initial=np.inf)))
    return _SizeRange(least, global_max(comm, sizes))
