"""The container of a model file: an uncompressed zip of one JSON header and NumPy arrays.

Nothing in a file is trusted. Sizes are checked before anything is allocated, and the headers of the
arrays are matched against one fixed pattern, so that nothing is evaluated or unpickled.

A message here continues the words "Cannot load PATH: ", which `reading` puts before it.
"""

import errno
import json
import math
import os
import re
import secrets
import shutil
import struct
import sys
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..common.text import printable

HEADER = "header.json"
# The only two types of array: little-endian floats and integers, each of ITEM_BYTES.
FLOAT = "<f8"
INTEGER = "<i8"
ITEM_BYTES = 8

# A longer JSON header is refused before it is parsed.
_MAX_HEADER_BYTES = 2**20
# No single read of the file may be longer. That refuses a zip directory of millions of members.
_MAX_READ_BYTES = 2**22
# An array with no entries takes no bytes, so its other axes are limited to this length instead.
_MAX_EMPTY_AXIS = 2**20
# The flags of a zip member that mean encryption (bits 0 and 6) or patched data (bit 5).
_UNREADABLE_FLAGS = 0x61
# So much of the file's name goes into that of its partial copy, which must still be a legal name.
_NAME_CHARACTERS = 100

# A .npy member of version 1.0 starts with this, and then the length of its header in two bytes.
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
_NPY_PREFIX_BYTES = len(_NPY_MAGIC) + 2
_NPY_HEADER = re.compile(
    rb"\{'descr': '(<[fi]8)', 'fortran_order': False, 'shape': \(([\d, ]{0,80})\), \} *\n"
)
# What `zipfile` and the readers below raise for a damaged file.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    NotImplementedError,
    OSError,
    OverflowError,
    UnicodeError,
    struct.error,
)


class ModelFileError(ValueError):
    """A file is not a model file that this version can read, or does not fit the space given.

    Example:
        >>> _ = Path("notes.txt").write_text("No model")
        >>> try:
        ...     nlrom.load("notes.txt")
        ... except nlrom.ModelFileError as error:
        ...     print(error)
        Cannot load notes.txt: it is truncated, damaged or not a model file (...
    """


@contextmanager
def writing(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open a new archive, which replaces ``path`` only when it is complete and on the disk."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {path.parent} does not exist. Create it first.")
    partial = path.with_name(f".{path.name[:_NAME_CHARACTERS]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                yield archive
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_header(archive: zipfile.ZipFile, header: dict[str, Any]) -> None:
    """Add the JSON header to ``archive``."""
    archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1, allow_nan=False))


def write_array(
    archive: zipfile.ZipFile,
    key: str,
    shape: tuple[int, ...],
    dtype: str,
    pieces: Iterable[np.ndarray],
) -> None:
    """Add an array of this ``shape`` and ``dtype`` to ``archive``. Its rows come in ``pieces``."""
    with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as member:
        header = {"descr": dtype, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(np.asarray(piece, dtype=dtype).tobytes())


@contextmanager
def reading(path: Path) -> Iterator["ArchiveReader"]:
    """Open ``path``. Any sign of damage in the block becomes a `ModelFileError` that names it."""
    with open(path, "rb") as file:
        try:
            yield ArchiveReader(file)
        except ModelFileError as error:
            raise ModelFileError(printable(f"Cannot load {path}: {error}")) from None
        except _SIGNS_OF_DAMAGE as error:
            if isinstance(error, OSError) and error.errno != errno.EINVAL:
                raise  # This is not a seek to a bad offset, but trouble with the disk.
            message = (
                f"Cannot load {path}: it is truncated, damaged or not a model file ({error}). "
                "Copy it again in binary mode, or save the model again."
            )
            raise ModelFileError(printable(message)) from None


class ArchiveReader:
    """Checked access to the members of an open archive.

    Attributes:
        members: The entries of the zip directory, by file name.
    """

    def __init__(self, file: IO[bytes]) -> None:
        file_bytes = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(_ShortReads(file))  # type: ignore[call-overload]
        self.members = {member.filename: member for member in self._zip.infolist()}
        if HEADER not in self.members:
            raise ModelFileError(f"it is not a model file, as it has no {HEADER}.")
        for name, member in self.members.items():
            if member.compress_type != zipfile.ZIP_STORED or member.flag_bits & _UNREADABLE_FLAGS:
                raise ModelFileError(
                    f"{name} is compressed or encrypted. Use the file as `save` wrote it, or "
                    "pack it again with `zip -0`."
                )
            if member.file_size != member.compress_size or member.file_size > file_bytes:
                raise ModelFileError(f"it is damaged: {name} declares a size that it lacks.")

    def header(self) -> dict[str, Any]:
        """Return the JSON header, or an empty dict if the JSON is of another type."""
        if self.members[HEADER].file_size > _MAX_HEADER_BYTES:
            raise ModelFileError(f"{HEADER} is too large for a model file.")
        try:
            header = json.loads(self._zip.read(HEADER))
        except RecursionError:
            raise ModelFileError(f"{HEADER} is nested too deeply.") from None
        except ValueError as error:
            raise ModelFileError(f"{HEADER} is damaged: {error}.") from None
        return header if isinstance(header, dict) else {}

    def checksum(self, key: str) -> int | None:
        """Return the CRC that the zip directory gives for an array, or None if that is missing."""
        member = self.members.get(f"{key}.npy")
        return None if member is None else member.CRC

    def shape(self, key: str, dtype: str = FLOAT) -> tuple[int, ...]:
        """Return the shape of an array, without reading its entries."""
        with self._open_array(key, dtype) as (_, shape):
            return shape

    def pieces(self, key: str, dtype: str, piece_rows: int) -> Iterator[np.ndarray]:
        """Yield an array in pieces of ``piece_rows`` rows. Its checksum is verified at the end."""
        with self._open_array(key, dtype) as (member, shape):
            for start in range(0, shape[0], piece_rows):
                piece = np.empty((min(piece_rows, shape[0] - start), *shape[1:]), dtype=dtype)
                piece_bytes = memoryview(piece.reshape(-1)).cast("B")
                for offset in range(0, len(piece_bytes), _MAX_READ_BYTES):
                    target = piece_bytes[offset : offset + _MAX_READ_BYTES]
                    if member.readinto(target) != len(target):  # type: ignore[attr-defined]
                        raise EOFError(key)
                yield piece

    def array(self, key: str, dtype: str = FLOAT) -> np.ndarray:
        """Return the whole of an array that has one or more dimensions."""
        pieces = list(self.pieces(key, dtype, piece_rows=sys.maxsize))
        return pieces[0] if pieces else np.empty(self.shape(key, dtype), dtype=dtype)

    @contextmanager
    def _open_array(self, key: str, dtype: str) -> Iterator[tuple[IO[bytes], tuple[int, ...]]]:
        """Check an array's header against its size. Yield its member at the data, and its shape."""
        name = f"{key}.npy"
        if name not in self.members:
            raise ModelFileError(f"it is damaged: the array {key} is missing.")
        with self._zip.open(name) as member:
            prefix = member.read(_NPY_PREFIX_BYTES)
            header = member.read(int.from_bytes(prefix[len(_NPY_MAGIC) :], "little"))
            match = _NPY_HEADER.fullmatch(header)
            if not prefix.startswith(_NPY_MAGIC) or not match or match[1].decode() != dtype:
                raise ModelFileError(f"it is damaged: {key} is not a plain array of {dtype}.")
            shape = tuple(int(length) for length in re.findall(rb"\d+", match[2]))
            data_bytes = self.members[name].file_size - _NPY_PREFIX_BYTES - len(header)
            has_huge_axis = max(shape, default=0) > max(data_bytes, _MAX_EMPTY_AXIS)
            if ITEM_BYTES * math.prod(shape) != data_bytes or has_huge_axis:
                raise ModelFileError(
                    f"it is damaged: {key} declares the shape {shape} but holds {data_bytes} bytes."
                )
            yield member, shape


class _ShortReads:
    """Wraps a file and refuses long reads, since `zipfile` reads a whole directory at once."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __getattr__(self, name: str) -> object:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_READ_BYTES:
            raise ModelFileError("its zip directory is too large for a model file.")
        return self._file.read(size)
