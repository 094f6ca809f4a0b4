"""The basis in a file. It may be larger than one rank's memory, so it is only ever streamed.

Its rows are the dofs, each with a key that does not depend on the partition. Its columns are the K
basis vectors, and then the G Dirichlet extensions.
"""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn, TypeVar

import numpy as np

from ..online.basis_fields import BasisStream, SpaceDescription
from ..online.reduced_problem import ReducedProblem
from ..online.visual_mesh import VisualFields
from . import stored_mesh
from .archive import FLOAT, INTEGER, ITEM_BYTES, ArchiveReader, ModelFileError, reading, write_array
from .file_contents import CheckedFile, require

T = TypeVar("T")
PREFIX = "basis/"
_KEYS = "basis/keys"
_ROWS = "basis/rows"
# The size of the pieces in which a basis is streamed. Larger ones take more memory on each rank,
# and smaller ones more reads and messages.
PIECE_BYTES = 2**23


def rows_per_piece(piece_bytes: int, column_count: int) -> int:
    """Return how many rows of a basis fit in ``piece_bytes``, and at least one."""
    return max(piece_bytes // (ITEM_BYTES * column_count), 1)


def write_basis(file: zipfile.ZipFile, stream: BasisStream) -> None:
    """Add the basis in ``stream``, with its visualisation mesh."""
    stored_mesh.write_mesh(file, stream)
    write_array(file, _KEYS, stream.shape[:1], INTEGER, stream.keys)
    write_array(file, _ROWS, stream.shape, FLOAT, stream.rows)


def locate_basis(
    file: CheckedFile, path: Path, blocks: ReducedProblem, size: int
) -> "StoredBasis | None":
    """Check the shapes of a file's basis without reading it. Return None if the file has none.

    Args:
        file: The open file.
        path: Where that file is.
        blocks: The problem that it holds.
        size: The number K of basis vectors that it must have.
    """
    space = file.header.get("space")
    if space is None:
        return None
    extension_count = len(blocks.extension_norms)
    keys_shape = file.archive.shape(_KEYS, INTEGER)
    require(len(keys_shape) == 1, "the description of the basis")
    shape = (keys_shape[0], size + extension_count)
    is_valid = file.archive.shape(_ROWS) == shape and isinstance(space, dict)
    require(is_valid, "the description of the basis")
    return StoredBasis(
        path=path.resolve(),
        space=space,
        shape=shape,
        size=size,
        extension_count=extension_count,
        checksums=_checksums(file.archive),
        is_complex=blocks.is_complex,
    )


def _checksums(archive: ArchiveReader) -> tuple[int | None, int | None]:
    return archive.checksum(_KEYS), archive.checksum(_ROWS)


@dataclass(frozen=True)
class StoredBasis:
    """The `BasisFields` of a model that was loaded without a function space, on one process.

    The basis stays in its file. It is read from there to show a field, or to save the model again.

    Attributes:
        path: The file.
        space: Identifies the mesh and the element.
        shape: The shape of the file's array.
        size: How many of that array's first columns are this basis. It may be fewer than K.
        extension_count: The number G of its last columns, which are the extensions.
        checksums: The CRCs of the keys and the rows, which show if the file has changed since.
        is_complex: Whether the fields are complex.
    """

    path: Path
    space: SpaceDescription
    shape: tuple[int, int]
    size: int
    extension_count: int
    checksums: tuple[int | None, int | None]
    is_complex: bool

    @contextmanager
    def stream(self, with_visual_mesh: bool = True) -> Iterator[BasisStream]:
        """Open the file, and yield its basis. Keys and rows come in pieces of equal length."""
        if not self.path.exists():
            raise FileNotFoundError(
                f"The basis is in {self.path}, which is gone. Put it back, or use basis=False."
            )
        with reading(self.path) as archive:
            if _checksums(archive) != self.checksums:
                raise ModelFileError(
                    "its basis has changed since. Load it anew, or use basis=False."
                )
            dof_count, column_count = self.shape
            piece_rows = rows_per_piece(PIECE_BYTES, column_count)
            columns = np.r_[: self.size, column_count - self.extension_count : column_count]

            def used_columns(key: str) -> Iterator[np.ndarray]:
                return (piece[:, columns] for piece in archive.pieces(key, FLOAT, piece_rows))

            mesh, is_interpolated = None, False
            if with_visual_mesh:
                mesh, is_interpolated = stored_mesh.read_mesh(archive, self.shape)
            yield BasisStream(
                space=self.space,
                shape=(dof_count, len(columns)),
                keys=archive.pieces(_KEYS, INTEGER, piece_rows),
                rows=used_columns(_ROWS),
                visual_mesh=mesh,
                visual_rows=used_columns(stored_mesh.VISUAL_ROWS) if is_interpolated else None,
            )

    def visual_fields(self, weights: np.ndarray) -> VisualFields:
        """Return the field of each row of ``weights`` (fields, K + G), on the file's mesh."""
        with self.stream() as stream:
            mesh = stream.visual_mesh
            if mesh is None:
                raise ModelFileError(
                    "it has no mesh to draw on: it is of format version 1, or its element cannot "
                    "be drawn. For the first, pass V, the function space: nlrom.load(path, V). "
                    "Saving that model adds the mesh."
                )
            pieces = stream.rows if stream.visual_rows is None else stream.visual_rows
            values = np.hstack([weights @ piece.T for piece in pieces])
        return VisualFields(mesh, values.reshape(len(weights), len(mesh.points), mesh.components))

    def function(self, weights: np.ndarray) -> NoReturn:
        """Raise a ValueError, since a Function needs a function space."""
        raise ValueError(
            "This model has no function space. To reconstruct, use load(path, V). For the field "
            "without FEniCSx, use plot.grid."
        )

    def leading(self, size: int) -> "StoredBasis":
        """Return a copy with only the first ``size`` basis vectors."""
        return replace(self, size=size)

    def write(self, task: Callable[[BasisStream], None]) -> None:
        """Run ``task`` with the basis as a stream from the file."""
        with self.stream() as stream:
            task(stream)

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task``, since there is no other rank."""
        return task()

    def collective(self) -> AbstractContextManager[None]:
        """Return a block that does nothing, since there is no other rank."""
        return nullcontext()

    def broadcast(self, item: T) -> T:
        """Return ``item``, since there is no other rank."""
        return item
