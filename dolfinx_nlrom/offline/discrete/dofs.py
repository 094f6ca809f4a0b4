"""The free dofs of a problem, and the Dirichlet data on the constrained ones.

The solution is u = u_free + sum_j theta_j(mu) g_j, where u_free vanishes on the constrained dofs,
and each *column* g_j of the data vanishes on the free ones. The unknowns are the free dofs alone.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import ndtri

from ...common.warning import warn_user
from ...parameters.expressions import ONE
from ..symbolic.inspection import Scalar
from .affine_field import AffineField
from .full_order_space import FullOrderSpace
from .matrix import Matrix, row_starts
from .numbering import keyed_noise
from .parallel import allgather, global_any, global_max

# A chunk of vectors has about this many entries on a rank, so that a work array takes 24 MB.
_CHUNK_ENTRIES = 3e6
# Wider chunks share one pass over a matrix or a factor among more vectors, and take more memory.
_LEAST_CHUNK_SIZE = 8
_LARGEST_CHUNK_SIZE = 128
# Work with few temporary arrays takes so many vectors at once, or a quarter on the largest meshes.
_WIDE_CHUNK_SIZE = 64
# The normal quantiles of zero and one are infinite, so probabilities are kept inside this range.
_PROBABILITY_RANGE = (1e-17, 1 - 1e-16)
# Stands for the number of the condition that holds on a row, where none does.
_UNCONSTRAINED = -1


class DirichletCondition(NamedTuple):
    """An entry of the user's ``bcs``, on this rank.

    Attributes:
        label: What messages call it, such as ``bcs[0]``.
        rows: The owned rows that it sets.
        data: The values on those rows, with the ``factor`` multiplied in.
        factor: The theta of a pair ``(theta, bc)`` as the user wrote it, or one.
        data_at: Maps parameter values to the values on the rows, without the factor. The
            self-check compares ``data`` with the product of the two.
    """

    label: str
    rows: np.ndarray
    data: AffineField
    factor: Scalar
    data_at: Callable[[np.ndarray], np.ndarray]


class ActiveColumns(NamedTuple):
    """Masks of the columns of `Dofs.data` that count at a transient's start, and after it."""

    at_start: np.ndarray
    after_start: np.ndarray


class Dofs:
    """Splits the rows of ``space`` into free and constrained ones. Making it is collective.

    Constrained dofs are removed from every matrix and vector. A unit diagonal in their place
    would add up over the terms, make false eigenvalues, and spoil the scaling.

    In shapes, n is the number of free rows on this rank, and G that of the columns of the data.

    Attributes:
        space: The space of all dofs.
        comm: Its communicator.
        conditions: The Dirichlet conditions. Where they overlap the later holds, as in DOLFINx.
        free: The indices of the free rows among the owned ones, shape (n,).
        starts: The global index of each rank's first free row, and then ``size``.
        size: The number of free rows on all ranks.
        keys: The `numbering.dof_keys` of the free rows, shape (n,).
        thetas: The G coefficients of the Dirichlet data.
        data: The data on all owned rows, and zero on the free ones, shape (local_size, G).
        data_errors: The estimated errors of their empirical interpolation, of the same shape.
        initial: The free rows of the J terms of a transient's initial state, shape (n, J).
    """

    def __init__(self, space: FullOrderSpace, conditions: list[DirichletCondition]) -> None:
        self.space = space
        self.comm = space.comm
        self.conditions = conditions

        condition_of_row = np.full(space.local_size, _UNCONSTRAINED)
        for number, condition in enumerate(conditions):
            condition_of_row[condition.rows] = number

        data = _merge_conditions(space, conditions, condition_of_row)
        self.thetas = data.thetas
        self.data = data.values
        if global_any(self.comm, ~np.isfinite(self.data)):
            raise ValueError("bcs: the Dirichlet data has values that are not finite.")
        self.data_errors = data.errors

        self.free = np.flatnonzero(condition_of_row == _UNCONSTRAINED)
        self.starts = row_starts(self.comm, len(self.free))
        self.size = int(self.starts[-1])
        if self.size == 0:
            raise ValueError("bcs constrain every dof. Refine the mesh, or constrain fewer.")
        self.keys = space.keys[self.free]
        self.initial = np.empty((len(self.free), 0))

    def add_initial_state(self, initial: AffineField, has_reference: bool) -> None:
        """Take in the J terms of a transient's ``initial`` state, which is on all owned rows.

        Their free rows become `initial`. The data get 2 J more columns, so that they consist of:

        1. the columns of the Dirichlet conditions, which count after the start;
        2. the boundary values of each term, which count at the start;
        3. a column of zeros for the rest of each term, which counts at all times.

        If the problem ``has_reference``, the first group has at least one column for that field.
        """
        if has_reference and not self.thetas:
            self.thetas = [ONE]
            self.data = np.zeros((self.space.local_size, 1))
            self.data_errors = np.zeros(self.data.shape)
        boundary_values = initial.values
        self.initial = boundary_values[self.free]
        boundary_values[self.free] = 0
        zeros = 0 * boundary_values
        self.thetas += initial.thetas + initial.thetas
        self.data = np.hstack([self.data, boundary_values, zeros])
        self.data_errors = np.hstack([self.data_errors, initial.errors, zeros])

    @property
    def active_columns(self) -> ActiveColumns:
        """When each column of the data counts: see `add_initial_state`."""
        terms = self.initial.shape[1]
        group = np.repeat([1, 2, 3], [len(self.thetas) - 2 * terms, terms, terms])
        return ActiveColumns(at_start=group != 1, after_start=group != 2)

    @property
    def is_interpolated(self) -> bool:
        """Whether the data come from empirical interpolation. Collective."""
        return global_max(self.comm, self.data_errors) > 0

    def restrict(self, matrix: Matrix) -> Matrix:
        """Return the free rows and columns of a ``matrix`` on all dofs. Collective."""
        new_indices = np.full(self.space.local_size, -1)
        new_indices[self.free] = np.arange(len(self.free))
        return matrix.renumber(new_indices, self.starts)

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """Extend ``vectors`` (n, ...) to all owned rows, with zeros on the constrained ones."""
        extended = np.zeros((self.space.local_size, *vectors.shape[1:]))
        extended[self.free] = vectors
        return extended

    def subspace_indicators(self) -> np.ndarray:
        """Return columns (n, subspaces), of which the i-th is one on ``V.sub(i)`` and else zero.

        The subspaces are the parts of a mixed element, or else the components of a blocked one.
        """
        space = self.space
        if space.V.ufl_element().is_mixed:
            labels = space.part_labels()
            count = space.V.num_sub_spaces
        else:
            labels = space.component_labels()
            count = space.block_size
        return (labels[self.free, None] == np.arange(count)).astype(float)

    def noise(self, count: int, seed: int = 0) -> np.ndarray:
        """Return vectors (n, count) that are uniform in [-1, 1], and alike on any number of ranks.

        Column j has the seed ``seed + j``, so calls with nearby seeds share columns.
        """
        return np.stack([keyed_noise(self.keys, seed + j) for j in range(count)], axis=1)

    def normal_noise(self, count: int, seed: int) -> np.ndarray:
        """Return the vectors of `noise`, transformed to the standard normal distribution."""
        return ndtri(np.clip((self.noise(count, seed) + 1) / 2, *_PROBABILITY_RANGE))

    def replicated(self) -> "Dofs":
        """Return a copy in which each rank alone has all the free rows. Collective.

        It goes with `Matrix.replicated`, and serves linear algebra on the free rows only. Its
        space and its data are still distributed.
        """
        serial = copy.copy(self)
        serial.comm = MPI.COMM_SELF
        serial.free = np.arange(self.size)
        serial.starts = self.starts[[0, -1]]
        serial.keys = np.concatenate(allgather(self.comm, self.keys))
        return serial

    @property
    def chunk_size(self) -> int:
        """How many vectors to work on at once. The number is the same on all ranks."""
        most_rows = np.diff(self.starts).max()
        return int(np.clip(_CHUNK_ENTRIES // most_rows, _LEAST_CHUNK_SIZE, _LARGEST_CHUNK_SIZE))

    def column_chunks(self, count: int) -> list[slice]:
        """Cut ``count`` columns into slices of at most `chunk_size`."""
        size = self.chunk_size
        return [slice(start, start + size) for start in range(0, count, size)]

    def wide_column_chunks(self, count: int) -> list[slice]:
        """Cut ``count`` columns into slices that are wide enough for fast dense products."""
        size = _WIDE_CHUNK_SIZE
        if self.chunk_size <= _LEAST_CHUNK_SIZE:
            size //= 4
        return [slice(start, start + size) for start in range(0, count, size)]


def _merge_conditions(
    space: FullOrderSpace, conditions: list[DirichletCondition], condition_of_row: np.ndarray
) -> AffineField:
    """Return the data of all ``conditions`` on all owned rows. Collective.

    Each row takes the data of the one condition whose number it has in ``condition_of_row``.
    """
    merged = AffineField(space.local_size)
    for number, condition in enumerate(conditions):
        holds = condition_of_row[condition.rows] == number
        has_rows = global_any(space.comm, len(condition.rows) > 0)
        if has_rows and not global_any(space.comm, holds):
            warn_user(
                f"{condition.label} has no effect: later conditions replace it on all its dofs, "
                "and do not add to it. Write a sum as one condition: "
                "nlrom.dirichletbc(g + beta * t, dofs, V)."
            )
        rows = condition.rows[holds]
        for column in condition.data:
            values = np.zeros(space.local_size)
            values[rows] = column.values[holds]
            errors = np.zeros(space.local_size)
            errors[rows] = column.errors[holds]
            merged.add(column.theta, values, errors)
    return merged.without_zeros(space.comm)
