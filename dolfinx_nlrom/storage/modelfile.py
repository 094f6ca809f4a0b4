"""Saving and reading a whole file: a model or blocks, with or without the basis."""

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..common import checks
from ..common.progress import progress_bar
from ..online.basis_fields import BasisStream
from ..online.manifold.features import FeatureMap
from ..online.reduced_problem import ReducedProblem
from ..online.surrogate import Surrogate
from . import archive, schema, stored_basis, stored_mesh
from .archive import FLOAT, INTEGER, ArchiveReader, ModelFileError
from .file_contents import CheckedFile
from .stored_basis import StoredBasis

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Check the user's argument ``path``, and return it with a leading ``~`` expanded."""
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a string or a Path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def save(item: ReducedProblem | Surrogate, path: PathLike, with_basis: bool) -> None:
    """Write ``item`` to ``path`` atomically. If its basis is distributed, this is collective."""
    fields = item.blocks.fields if isinstance(item, Surrogate) else item.fields
    if fields is None:
        _write_file(item, path, stream=None)
    elif with_basis:
        fields.write(lambda stream: _write_file(item, path, stream))
    else:
        fields.on_root(lambda: _write_file(item, path, stream=None))


def _write_file(
    item: ReducedProblem | Surrogate, path: PathLike, stream: BasisStream | None
) -> None:
    """Write the file on this rank alone, with the basis in ``stream`` if that is given."""
    contents = schema.encode(item)
    for key, array in contents.arrays.items():
        if not np.isfinite(array).all():
            raise ValueError(f"Cannot save: {key} is not finite. Use finite constants in thetas.")
    header = contents.header
    header["space"] = None if stream is None else stream.space
    header[stored_mesh.HEADER_ENTRY] = None if stream is None else stored_mesh.header_entry(stream)

    with progress_bar("save"), archive.writing(as_path(path)) as file:
        archive.write_header(file, header)
        for key, array in contents.arrays.items():
            dtype = INTEGER if array.dtype.kind == "i" else FLOAT
            archive.write_array(file, key, array.shape, dtype, [array])
        if stream is not None:
            stored_basis.write_basis(file, stream)


def read(
    path: PathLike, features: FeatureMap | None, max_bytes: float
) -> tuple[ReducedProblem | Surrogate, StoredBasis | None]:
    """Read all of a file but its basis. The arguments are those of `load`.

    Returns:
        The blocks or the model, and a handle on the basis in the file, or None if it has none.
    """
    path = as_path(path)
    max_bytes = checks.require_positive("max_bytes", max_bytes)
    with archive.reading(path) as reader:
        file = CheckedFile(reader, reader.header())
        _check_size(reader, max_bytes)
        item = schema.decode(file, features)
        if isinstance(item, Surrogate):
            return item, stored_basis.locate_basis(file, path, item.blocks, item.lifting_dim)
        return item, stored_basis.locate_basis(file, path, item, item.system.size)


def _check_size(reader: ArchiveReader, max_bytes: float) -> None:
    """Refuse a file with more than ``max_bytes`` outside its basis and its mesh."""
    mesh_sized = (stored_basis.PREFIX, stored_mesh.PREFIX)
    size = sum(
        member.file_size
        for name, member in reader.members.items()
        if not name.startswith(mesh_sized)
    )
    if size > max_bytes:
        raise ModelFileError(
            f"it is too large: {size / 1e6:,.0f} MB without the basis, where max_bytes is "
            f"{max_bytes / 1e6:,.0f} MB. Raise max_bytes if you trust the file."
        )
