"""Saving and loading models and blocks, with or without their basis."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn, TypeAlias, TypeVar

import numpy as np

from ..common import checks
from ..online.manifold.features import FeatureMap
from ..online.reduced_problem import BasisStream, ReducedProblem, SpaceDescription, VisualFields
from ..online.surrogates import Surrogate
from . import archive, schema, stored_mesh
from .archive import ModelFileError, Reader

T = TypeVar("T")
PathLike: TypeAlias = str | os.PathLike[str]
KEYS, ROWS = "basis/keys", "basis/rows"
PIECE_BYTES = 2**23


@dataclass(frozen=True)
class StoredBasis:
    """A basis that stays in its file. Saving copies it from there.

    Of the file's array of ``shape`` it is the first ``size`` columns, and the last ``lifts``.
    """

    path: Path
    space: SpaceDescription
    shape: tuple[int, int]
    size: int
    lifts: int
    checksums: tuple[int, int]
    is_complex: bool

    @contextmanager
    def stream(self, with_drawing: bool = True) -> Iterator[BasisStream]:
        """Read the basis. Keys and rows come in pieces of equal length."""
        if not self.path.exists():
            raise FileNotFoundError(
                f"The basis is in {self.path}, which is gone. Put it back, or use basis=False."
            )
        with archive.reading(self.path) as reader:
            if _checksums(reader) != self.checksums:
                raise ModelFileError(
                    "its basis has changed since. Load it anew, or use basis=False."
                )
            step = max(PIECE_BYTES // (8 * self.shape[1]), 1)
            columns = np.r_[: self.size, self.shape[1] - self.lifts : self.shape[1]]
            rows, drawn = (
                (piece[:, columns] for piece in reader.rows(ROWS, "<f8", step)),
                (piece[:, columns] for piece in reader.rows(stored_mesh.DRAWN, "<f8", step)),
            )
            drawing, own = stored_mesh.read(reader, self.shape) if with_drawing else (None, False)
            keys, shape = reader.rows(KEYS, "<i8", step), (self.shape[0], len(columns))
            yield BasisStream(self.space, shape, keys, rows, drawing, drawn if own else None)

    def visual_fields(self, weights: np.ndarray) -> VisualFields:
        """The fields with the ``weights`` (r, K + G), on the file's mesh."""
        with self.stream() as stream:
            if stream.drawing is None:
                raise ModelFileError(
                    "it has no mesh to draw on: it is of format version 1, or its element cannot "
                    "be drawn. For the first, pass V, the function space: nlrom.load(path, V). "
                    "Saving that model adds the mesh."
                )
            values = np.hstack([weights @ piece.T for piece in stream.drawn or stream.rows])
        drawing = stream.drawing
        return drawing, values.reshape(len(weights), len(drawing.points), drawing.components)

    def broadcast(self, item: T) -> T:
        """Return ``item``: there is no other rank."""
        return item

    def leading(self, size: int) -> "StoredBasis":
        """The same with only the first ``size`` basis vectors."""
        return replace(self, size=size)

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task``: there is no other rank."""
        return task()

    def collective(self) -> AbstractContextManager[None]:
        """Do nothing: there is no other rank."""
        return nullcontext()

    def function(self, weights: np.ndarray) -> NoReturn:
        """Refuse: there is no function space."""
        raise ValueError(
            "This model has no function space. To reconstruct, use load(path, V). For the field "
            "without FEniCSx, use plot.grid."
        )

    def write(self, task: Callable[[BasisStream], None]) -> None:
        """Hand the basis to ``task``."""
        with self.stream() as stream:
            task(stream)


def _checksums(reader: Reader) -> tuple[int, int]:
    keys, rows = (getattr(reader.members.get(f"{name}.npy"), "CRC", -1) for name in (KEYS, ROWS))
    return keys, rows


def as_path(path: PathLike) -> Path:
    """The argument ``path`` as a `Path`."""
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a string or a Path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def save(item: ReducedProblem | Surrogate, path: PathLike, basis: bool) -> None:
    """Write ``item`` to ``path`` atomically. Collective if its basis is distributed."""
    fields = (item.blocks if isinstance(item, Surrogate) else item).fields

    def write(stream: BasisStream | None = None) -> None:
        header, arrays = schema.encode(item)
        for name, array in arrays.items():
            if not np.isfinite(array).all():
                raise ValueError(
                    f"Cannot save: {name} is not finite. Use finite constants in thetas."
                )
        with archive.writing(as_path(path)) as file:
            header |= {"space": stream and stream.space, "drawing": stored_mesh.describe(stream)}
            archive.write_header(file, header)
            for name, array in arrays.items():
                dtype = "<i8" if array.dtype.kind == "i" else "<f8"
                archive.write_array(file, name, array.shape, dtype, [array])
            if stream:
                stored_mesh.write(file, stream)
                archive.write_array(file, KEYS, stream.shape[:1], "<i8", stream.keys)
                archive.write_array(file, ROWS, stream.shape, "<f8", stream.rows)

    if fields is None:
        write()
    elif basis:
        fields.write(write)
    else:
        fields.on_root(write)


def read(
    path: PathLike, features: FeatureMap | None, max_bytes: float
) -> tuple[ReducedProblem | Surrogate, StoredBasis | None]:
    """Read all of the file but its basis, and say where that is."""
    path, max_bytes = as_path(path), checks.require_positive("max_bytes", max_bytes)
    with archive.reading(path) as reader:
        header = reader.header()
        large = ("basis/", stored_mesh.PREFIX)
        size = sum(e.file_size for name, e in reader.members.items() if not name.startswith(large))
        if size > max_bytes:
            raise ModelFileError(
                f"it is too large: {size / 1e6:,.0f} MB without the basis, where max_bytes is "
                f"{max_bytes / 1e6:,.0f} MB. Raise max_bytes if you trust the file."
            )
        item = schema.decode(reader, header, features)
        if header.get("space") is None:
            return item, None
        count = item.lifting_dim if isinstance(item, Surrogate) else item.system.size
        blocks = item.blocks if isinstance(item, Surrogate) else item
        lifts = len(blocks.extension_norms)
        dofs, space = reader.shape(KEYS, "<i8"), header["space"]
        shape = (sum(dofs), count + lifts)
        if len(dofs) != 1 or reader.shape(ROWS) != shape or not isinstance(space, dict):
            raise ModelFileError("it is damaged: the description of the basis is not valid.")
        return item, StoredBasis(
            path.resolve(), space, shape, count, lifts, _checksums(reader), blocks.is_complex
        )
