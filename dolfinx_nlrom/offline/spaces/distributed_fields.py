"""A model's basis on its function space: reconstruction, and the way to and from a file.

Each rank holds the rows of its own dofs. No rank ever holds the whole basis: to save it, rank 0
asks the others for one piece at a time, and to load it, each rank reads the file in pieces and
keeps its rows.

Letters in shapes: K basis vectors, G Dirichlet extensions.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...common.progress import progress_bar
from ...common.text import printable
from ...online.basis_fields import BasisStream
from ...online.reduced_problem import ReducedProblem
from ...online.visual_mesh import VisualFields, VisualMesh
from ...parameters.box import Box
from ...storage.archive import ModelFileError
from ...storage.stored_basis import PIECE_BYTES, StoredBasis, rows_per_piece
from ..discrete import parallel
from ..discrete.dofs import Dofs
from ..discrete.full_order_space import FullOrderSpace
from ..discrete.parallel import agreed, allgather, broadcast, gather
from ..discrete.space_description import describe_space, space_mismatch
from ..discrete.unstable import same_space
from ..discrete.visual_space import VisualSpace
from ..environment import COMPLEX_BUILD

T = TypeVar("T")
# Each rank answers a query by itself. Answers that differ by more than this, relatively, are taken
# to be for different queries, and not to differ by rounding.
_SAME_WEIGHTS = 1e-6


@dataclass(frozen=True, eq=False)
class DistributedFields:
    """The `BasisFields` of a model, in memory and distributed like its function space.

    Attributes:
        space: The function space.
        rows: The owned dofs on which the basis is stored, rising. It is zero on the others.
        basis: The basis vectors on those dofs, shape (len(rows), K).
        extensions: The Dirichlet extensions on all owned dofs, shape (owned, G).
        piece_bytes: The size of the pieces in which the basis goes to rank 0 to be saved.
    """

    space: FullOrderSpace
    rows: np.ndarray
    basis: np.ndarray
    extensions: np.ndarray
    piece_bytes: int = PIECE_BYTES

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task`` on rank 0, and return its result or raise its error on all. Collective."""
        return parallel.on_root(self.space.comm, task)

    def collective(self) -> AbstractContextManager[None]:
        """Return a ``with`` block that either all ranks leave with an error, or none does."""
        return agreed(self.space.comm)

    def broadcast(self, item: T) -> T:
        """Return the ``item`` of rank 0. Collective."""
        return broadcast(self.space.comm, item)

    def leading(self, size: int) -> "DistributedFields":
        """Return a copy with only the first ``size`` basis vectors."""
        return replace(self, basis=self.basis[:, :size])

    def function(self, weights: np.ndarray) -> fem.Function:
        """Combine the basis and the extensions with the ``weights`` (K + G,). Collective."""
        comm, size = self.space.comm, self.basis.shape[1]
        with agreed(comm):
            root_weights = broadcast(comm, weights)
            difference = np.linalg.norm(weights - root_weights)
            if difference > _SAME_WEIGHTS * np.linalg.norm(root_weights):
                raise ValueError("solution differs between ranks. Query every rank alike.")
            values = self.extensions @ weights[size:]
            values[self.rows] += self.basis @ weights[:size]
            return self.space.to_function(values)

    def visual_fields(self, weights: np.ndarray) -> VisualFields | None:
        """Return the field of each row of ``weights`` on rank 0, and None elsewhere. Collective."""
        with agreed(self.space.comm):
            mesh = self._visual_space.gather_mesh()
            values_by_rank = gather(self.space.comm, self._visual_values(weights))
        if mesh is None:
            return None
        return VisualFields(mesh, np.concatenate(values_by_rank, axis=1))

    def write(self, task: Callable[[BasisStream], None]) -> None:
        """Run ``task`` on rank 0, with a stream that fetches the basis piecewise. Collective."""
        space, comm = self.space, self.space.comm
        visual_mesh, visual_rows = self._visual_basis()
        with agreed(comm):
            description = describe_space(space.V)
            dof_counts = np.diff(space.starts)
            visual_counts = allgather(comm, len(visual_rows))
            readers: dict[str, Callable[[slice], np.ndarray]] = {
                "keys": lambda rows: space.keys[rows],
                "rows": self._owned_rows,
                "visual_rows": lambda rows: visual_rows[rows],
            }
            relay = _PieceRelay(comm, readers, rows_per_piece(self.piece_bytes, self._width))
            if comm.rank != 0:
                relay.serve()
                return
            is_interpolated = any(visual_counts)
            stream = BasisStream(
                space=description,
                shape=(int(space.starts[-1]), self._width),
                keys=relay.fetch("keys", dof_counts),
                rows=relay.fetch("rows", dof_counts),
                visual_mesh=visual_mesh,
                visual_rows=relay.fetch("visual_rows", visual_counts) if is_interpolated else None,
            )
            task(stream)
            relay.finish()

    @property
    def _width(self) -> int:
        return self.basis.shape[1] + self.extensions.shape[1]

    def _owned_rows(self, dofs: slice) -> np.ndarray:
        """Return the basis and the extensions side by side, on a range of the owned ``dofs``."""
        size = self.basis.shape[1]
        extensions = self.extensions[dofs]
        piece = np.hstack([np.zeros((len(extensions), size)), extensions])
        stored = slice(*np.searchsorted(self.rows, [dofs.start, dofs.stop]))
        piece[self.rows[stored] - dofs.start, :size] = self.basis[stored]
        return piece

    @cached_property
    def _visual_space(self) -> VisualSpace:
        with agreed(self.space.comm):
            return VisualSpace(self.space.V, self.space.is_complex)

    def _visual_values(self, weights: np.ndarray) -> np.ndarray:
        """Return the values (fields, points, components) at this rank's points. Collective."""
        # With no fields at all, one of zero still gives the other two axes their lengths.
        rows = weights if len(weights) else np.zeros((1, self._width))
        values = [self._visual_space.values(self.function(row)) for row in rows]
        return np.array(values)[: len(weights)]

    def _visual_basis(self) -> tuple[VisualMesh | None, np.ndarray]:
        """Return the visualisation mesh on rank 0, and this rank's rows of the basis on it.

        There are no such rows if the dofs themselves are the values at the mesh's points. An
        element that cannot be shown has no mesh either. Collective.
        """
        mesh = None
        rows = np.empty((0, self._width))
        with suppress(ValueError, RuntimeError), agreed(self.space.comm):
            if not self._visual_space.is_direct:
                rows = self._visual_values(np.eye(self._width)).reshape(self._width, -1).T
            mesh = self._visual_space.gather_mesh()
        return mesh, rows


class _PieceRequest(NamedTuple):
    """Rank 0 asks ``rank`` for the piece of its ``array`` that begins at the row ``start``."""

    array: str
    rank: int
    start: int


class _PieceRelay:
    """Brings distributed arrays to rank 0, one piece at a time and in the order that it asks.

    Rank 0 iterates over `fetch` and then calls `finish`. Meanwhile the other ranks are in `serve`.

    Args:
        comm: The ranks.
        readers: For each array, a function that returns a slice of this rank's rows.
        piece_rows: The number of rows in a piece.
    """

    def __init__(
        self, comm: MPI.Comm, readers: Mapping[str, Callable[[slice], np.ndarray]], piece_rows: int
    ) -> None:
        self._comm = comm
        self._readers = readers
        self._piece_rows = piece_rows

    def fetch(self, array: str, row_counts: Iterable[int]) -> Iterator[np.ndarray]:
        """Yield the pieces of an ``array``, of which the ranks have these ``row_counts``."""
        for rank, row_count in enumerate(row_counts):
            for start in range(0, row_count, self._piece_rows):
                request = broadcast(self._comm, _PieceRequest(array, rank, start))
                yield self._exchange(request)[rank]

    def finish(self) -> None:
        """Release the other ranks from `serve`."""
        broadcast(self._comm, None)

    def serve(self) -> None:
        """Answer the requests of rank 0 until it has finished."""
        while True:
            request: _PieceRequest | None = broadcast(self._comm, None)
            if request is None:
                return
            self._exchange(request)

    def _exchange(self, request: _PieceRequest) -> list[np.ndarray]:
        """Bring the piece to rank 0, where it is the entry ``request.rank`` of the result."""
        piece = np.empty(0)
        if request.rank == self._comm.rank:
            rows = slice(request.start, request.start + self._piece_rows)
            piece = self._readers[request.array](rows)
        return [piece] if request.rank == 0 else gather(self._comm, piece)


def free_basis(blocks: ReducedProblem, box: Box, dofs: Dofs, argument: str) -> np.ndarray:
    """Return the basis of ``blocks`` on the free dofs of a problem, if it suits that problem.

    Args:
        blocks: The reduced problem in the user's model or blocks.
        box: The problem's parameters.
        dofs: The problem's dofs.
        argument: The name of the user's argument, for messages.
    """
    fields = blocks.fields
    if not isinstance(fields, DistributedFields) or not same_space(fields.space.V, dofs.space.V):
        raise ValueError(
            f"{argument} has no basis on the problem's space. Use load(path, problem.V)."
        )
    if blocks.box.names != box.names or fields.space.is_complex != dofs.space.is_complex:
        raise ValueError(
            f"{argument} has other parameters or scalars. Give the problem it reduces."
        )
    if np.array_equal(fields.rows, dofs.free):
        return fields.basis
    # A basis that was loaded from a file is stored on all owned dofs, and so suits any free ones.
    if len(fields.rows) < dofs.space.local_size:
        raise ValueError(f"{argument} has other Dirichlet conditions. Give the problem it reduces.")
    return fields.basis[dofs.free]


def read_with_fields(
    V: fem.FunctionSpace, read: Callable[[], tuple[T, StoredBasis | None]]
) -> tuple[T, DistributedFields]:
    """Read a file on every rank, and keep each rank's rows of its basis. Collective.

    Args:
        V: The user's function space.
        read: Reads the file, and returns its model or blocks with a handle on its basis.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx function space, not a {type(V).__name__}.")
    with agreed(V.mesh.comm), progress_bar("load", rank=V.mesh.comm.rank):
        item, stored = read()
        if stored is None:
            raise ModelFileError("The file was saved without a basis. Load it without V.")
        space = _matching_space(V, stored)
        with stored.stream(with_visual_mesh=False) as stream:
            values = _keep_owned_rows(stream, space)
    basis, extensions = np.split(values, [stored.size], axis=1)
    return item, DistributedFields(space, np.arange(space.local_size), basis, extensions)


def _matching_space(V: fem.FunctionSpace, stored: StoredBasis) -> FullOrderSpace:
    """Wrap ``V``, and refuse it unless the ``stored`` basis was saved from its like. Collective."""
    if stored.is_complex and not COMPLEX_BUILD:
        raise ModelFileError(
            f"{stored.path} has complex fields, and this DOLFINx is built for real ones. Load "
            "it without V, or in an environment with the extra fenicsx-complex."
        )
    space = FullOrderSpace(V, stored.is_complex)
    mismatch = space_mismatch(stored.space, describe_space(V))
    if mismatch:
        raise ModelFileError(f"Cannot load {stored.path}: {printable(mismatch)}")
    return space


def _keep_owned_rows(stream: BasisStream, space: FullOrderSpace) -> np.ndarray:
    """Go through the whole ``stream``, and return the rows (owned, K + G) of this rank's dofs."""
    order = np.argsort(space.keys)
    sorted_keys = space.keys[order]
    # The search puts a key that is above all of these at one place past their end.
    padded_keys = np.append(sorted_keys, -1)
    values = np.full((space.local_size, stream.shape[1]), np.nan)
    for keys, rows in zip(stream.keys, stream.rows):
        places = np.searchsorted(sorted_keys, keys)
        is_owned = (padded_keys[places] == keys) & (places < space.local_size)
        values[order[places[is_owned]]] = rows[is_owned]
    if not np.isfinite(values).all():
        raise ModelFileError("its basis is damaged, or V has another mesh: dofs are missing.")
    return values
