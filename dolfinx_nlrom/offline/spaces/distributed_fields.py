"""A basis on its function space: reconstruction, and the way to and from a file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from dolfinx import fem

from ...common.text import printable
from ...online.reduced_problem import BasisStream, ReducedProblem, VisualFields
from ...parameters.box import Box
from ...storage.archive import ModelFileError
from ...storage.modelfile import PIECE_BYTES, StoredBasis
from ..discrete import parallel
from ..discrete.dofs import Dofs, FullOrderSpace
from ..discrete.numbering import describe_space, space_mismatch
from ..discrete.parallel import agreed, allgather, broadcast, gather
from ..discrete.unstable import same_space
from ..discrete.visual_space import VisualSpace
from ..environment import COMPLEX_BUILD

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class DistributedFields:
    """The `BasisFields` of a model on ``space``.

    Attributes:
        space: The function space.
        rows: The owned dofs on which the basis is stored. It is zero on the others.
        basis: Shape (len(rows), K).
        lifts: The Dirichlet lifts on all owned dofs, shape (owned, G).
    """

    space: FullOrderSpace
    rows: np.ndarray
    basis: np.ndarray
    extensions: np.ndarray

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task`` on rank 0, and return its result or raise its error on all."""
        return parallel.on_root(self.space.comm, task)

    def collective(self) -> AbstractContextManager[None]:
        """A block that all ranks leave with an error, or none."""
        return agreed(self.space.comm)

    def broadcast(self, item: T) -> T:
        """The ``item`` of rank 0. Collective."""
        return broadcast(self.space.comm, item)

    def function(self, weights: np.ndarray) -> fem.Function:
        """Combine the basis and the lifts with the ``weights`` (K + G,). Collective."""
        comm, size = self.space.comm, self.basis.shape[1]
        with agreed(comm):
            first = broadcast(comm, weights)
            if np.linalg.norm(weights - first) > 1e-6 * np.linalg.norm(first):
                raise ValueError("solution differs between ranks. Query every rank alike.")
            values = self.extensions @ weights[size:]
            values[self.rows] += self.basis @ weights[:size]
            return self.space.to_function(values)

    @cached_property
    def _canvas(self) -> VisualSpace:
        with agreed(self.space.comm):
            return VisualSpace(self.space.V, self.space.rows_per_dof == 2)

    def _drawn(self, weights: np.ndarray) -> np.ndarray:
        """This rank's part of `picture`."""
        rows = weights if len(weights) else np.zeros((1, weights.shape[1]))
        return np.array([self._canvas.values(self.function(row)) for row in rows])[: len(weights)]

    def visual_fields(self, weights: np.ndarray) -> VisualFields | None:
        """The fields with the ``weights`` (r, K + G) on rank 0, to be drawn. Collective."""
        with agreed(self.space.comm):
            drawing, parts = (
                self._canvas.gather_mesh(),
                gather(self.space.comm, self._drawn(weights)),
            )
        return None if drawing is None else (drawing, np.concatenate(parts, axis=1))

    def leading(self, size: int) -> "DistributedFields":
        """The same with only the first ``size`` basis vectors."""
        return replace(self, basis=self.basis[:, :size])

    def _piece(self, start: int, stop: int) -> np.ndarray:
        lifts, size = self.extensions[start:stop], self.basis.shape[1]
        piece = np.hstack([np.zeros((len(lifts), size)), lifts])
        inside = slice(*np.searchsorted(self.rows, [start, stop]))
        piece[self.rows[inside] - start, :size] = self.basis[inside]
        return piece

    def write(self, task: Callable[[BasisStream], None]) -> None:
        """Run ``task`` on rank 0, which asks the others for one piece at a time. Collective."""
        space, comm = self.space, self.space.comm
        width = self.basis.shape[1] + self.extensions.shape[1]
        step = max(PIECE_BYTES // (8 * width), 1)

        def answer(what: str, rank: int, start: int) -> list[np.ndarray]:
            piece = np.empty(0)
            if rank == comm.rank and what == "rows":
                piece = self._piece(start, start + step)
            elif rank == comm.rank:
                piece = (space.keys if what == "keys" else drawn)[start : start + step]
            return gather(comm, piece) if rank else [piece]

        def pieces(what: str, counts: Iterable[int]) -> Iterator[np.ndarray]:
            for rank, count in enumerate(counts):
                for start in range(0, count, step):
                    yield answer(*broadcast(comm, (what, rank, start)))[rank]

        drawing, drawn = None, np.empty((0, width))
        # An element that cannot be drawn is saved without a mesh.
        with suppress(ValueError, RuntimeError), agreed(comm):
            if not self._canvas.is_direct:
                drawn = self._drawn(np.eye(width)).reshape(width, -1).T
            drawing = self._canvas.gather_mesh()
        with agreed(comm):
            description, shape = describe_space(space.V), (int(space.starts[-1]), width)
            owned, lengths = np.diff(space.starts), allgather(comm, len(drawn))
            if comm.rank:
                while request := broadcast(comm, ()):
                    answer(*request)
            else:
                keys, rows = pieces("keys", owned), pieces("rows", owned)
                own = pieces("drawn", lengths) if any(lengths) else None
                task(BasisStream(description, shape, keys, rows, drawing, own))
                broadcast(comm, ())


def free_basis(blocks: ReducedProblem, box: Box, dofs: Dofs, argument: str) -> np.ndarray:
    """The basis of the user's ``argument`` on the free ``dofs``, if it suits the problem."""
    fields = blocks.fields
    if not isinstance(fields, DistributedFields) or not same_space(fields.space.V, dofs.space.V):
        raise ValueError(
            f"{argument} has no basis on the problem's space. Use load(path, problem.V)."
        )
    if blocks.box.names != box.names or fields.space.rows_per_dof != dofs.space.rows_per_dof:
        raise ValueError(
            f"{argument} has other parameters or scalars. Give the problem it reduces."
        )
    if np.array_equal(fields.rows, dofs.free):
        return fields.basis
    if len(fields.rows) < dofs.space.local_size:
        raise ValueError(f"{argument} has other Dirichlet conditions. Give the problem it reduces.")
    return fields.basis[dofs.free]


def read_with_fields(
    V: fem.FunctionSpace, read: Callable[[], tuple[T, StoredBasis | None]]
) -> tuple[T, DistributedFields]:
    """``read`` a file on every rank, and keep each rank's rows of its basis. Collective."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx function space, not a {type(V).__name__}.")
    with agreed(V.mesh.comm), ExitStack() as stack:
        item, stored = read()
        if stored is None:
            raise ModelFileError("The file was saved without a basis. Load it without V.")
        if stored.is_complex and not COMPLEX_BUILD:
            raise ModelFileError(
                f"{stored.path} has complex fields, and this DOLFINx is built for real ones. Load "
                "it without V, or in an environment with the extra fenicsx-complex."
            )
        space = FullOrderSpace(V, stored.is_complex)
        if cause := space_mismatch(stored.space, describe_space(V)):
            raise ModelFileError(f"Cannot load {stored.path}: {printable(cause)}")
        stream = stack.enter_context(stored.stream(with_drawing=False))
        order = np.argsort(space.keys)
        wanted = np.append(space.keys[order], -1)
        values = np.full((space.local_size, stream.shape[1]), np.nan)
        for keys, rows in zip(stream.keys, stream.rows):
            places = np.searchsorted(wanted[:-1], keys)
            mine = (wanted[places] == keys) & (places < space.local_size)
            values[order[places[mine]]] = rows[mine]
        if not np.isfinite(values).all():
            raise ModelFileError("its basis is damaged, or V has another mesh: dofs are missing.")
    basis, lifts = np.split(values, [stored.size], axis=1)
    return item, DistributedFields(space, np.arange(space.local_size), basis, lifts)
