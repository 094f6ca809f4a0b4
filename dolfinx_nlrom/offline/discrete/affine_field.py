"""Values on dofs that depend on the parameters: g(mu) = sum_j theta_j(mu) g_j.

Dirichlet data and initial states have this form. Each term is a *column*.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...parameters.expressions import Expression, Program, split_off_factor
from .parallel import global_max


class FieldColumn(NamedTuple):
    """The term ``theta`` times ``values`` of an `AffineField`.

    If it comes from empirical interpolation, ``|theta| * errors`` is its share of the estimate of
    that error on each row. Otherwise the ``errors`` are zero.
    """

    theta: Expression
    values: np.ndarray
    errors: np.ndarray


class AffineField:
    """A sum of columns with ``size`` rows, no two of which have proportional thetas.

    It starts as zero, and iterating over it gives its columns.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._columns: dict[Expression, FieldColumn] = {}

    def __iter__(self) -> Iterator[FieldColumn]:
        return iter(self._columns.values())

    def add(self, theta: Expression, values: np.ndarray, errors: np.ndarray | float = 0.0) -> None:
        """Add ``theta`` times ``values``, to the column of a proportional theta if there is one."""
        scale, theta = split_off_factor(theta)
        if scale == 0:
            return
        zeros = np.zeros(self.size)
        column = self._columns.get(theta, FieldColumn(theta, zeros, zeros))
        self._columns[theta] = FieldColumn(
            theta=theta,
            values=column.values + scale * values,
            errors=column.errors + abs(scale) * errors,
        )

    def without_zeros(self, comm: MPI.Comm) -> "AffineField":
        """Return this field without the columns that are zero on all ranks. Collective."""
        field = AffineField(self.size)
        for column in self:
            if global_max(comm, abs(column.values)) > 0:
                field._columns[column.theta] = column
        return field

    @property
    def thetas(self) -> list[Expression]:
        """The theta of each column."""
        return list(self._columns)

    @property
    def values(self) -> np.ndarray:
        """The values of the columns as a new array, shape (size, columns)."""
        return self._side_by_side([column.values for column in self])

    @property
    def errors(self) -> np.ndarray:
        """The errors of the columns as a new array, shape (size, columns)."""
        return self._side_by_side([column.errors for column in self])

    def weights(self, parameter_values: np.ndarray) -> np.ndarray:
        """Evaluate the thetas at one point of the parameter box, shape (columns,)."""
        return Program.of(self.thetas)(parameter_values[None])[0]

    def _side_by_side(self, vectors: list[np.ndarray]) -> np.ndarray:
        """Stack ``vectors`` as columns. Unlike ``np.column_stack``, this takes an empty list."""
        return np.reshape(vectors, (len(vectors), self.size)).T
