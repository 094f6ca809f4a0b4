"""Values on dofs that depend on the parameters, as a sum of thetas times fixed vectors."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...parameters.expressions import Expression, Program, split_off_factor
from .parallel import global_max


class Column(NamedTuple):
    """A term ``theta`` times ``values``.

    If it comes from empirical interpolation, ``|theta| * errors`` is its share of the estimate of
    that error on each row. Else the ``errors`` are zero.
    """

    theta: Expression
    values: np.ndarray
    errors: np.ndarray


class AffineField:
    """A sum of columns with ``size`` rows, no two of which have proportional thetas."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._columns: dict[Expression, Column] = {}

    def add(self, theta: Expression, values: np.ndarray, errors: np.ndarray | float = 0.0) -> None:
        """Add ``theta`` times ``values``."""
        scale, theta = split_off_factor(theta)
        if scale == 0:
            return
        zeros = np.zeros(self.size)
        old = self._columns.get(theta, Column(theta, zeros, zeros))
        self._columns[theta] = Column(
            theta, old.values + scale * values, old.errors + abs(scale) * errors
        )

    def __iter__(self) -> Iterator[Column]:
        return iter(self._columns.values())

    def without_zeros(self, comm: MPI.Comm) -> "AffineField":
        """This field without the columns that are zero on all ranks. Collective."""
        field = AffineField(self.size)
        field._columns = {c.theta: c for c in self if global_max(comm, abs(c.values)) > 0}
        return field

    @property
    def thetas(self) -> list[Expression]:
        """The thetas of the columns."""
        return list(self._columns)

    @property
    def values(self) -> np.ndarray:
        """The values of the columns, shape (size, columns)."""
        return np.reshape([c.values for c in self], (len(self._columns), self.size)).T

    @property
    def errors(self) -> np.ndarray:
        """The errors of the columns, shape (size, columns)."""
        return np.reshape([c.errors for c in self], (len(self._columns), self.size)).T

    def weights(self, row: np.ndarray) -> np.ndarray:
        """The values of the thetas at the parameter values ``row`` (S,)."""
        return Program.of(self.thetas)(row[None])[0]
