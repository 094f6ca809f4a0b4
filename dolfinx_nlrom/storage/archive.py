"""The container of a model file: an uncompressed zip of one JSON header and NumPy arrays.

Nothing in a file is trusted. Sizes are checked before anything is allocated.
"""

import errno
import json
import math
import os
import re
import secrets
import shutil
import struct
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..common.text import printable

HEADER = "header.json"
_MAX_HEADER_BYTES = 2**20
_MAX_DIRECTORY_BYTES = 2**22
_ARRAY_HEADER = re.compile(
    rb"\{'descr': '(<[fi]8)', 'fortran_order': False, 'shape': \(([\d, ]{0,80})\), \} *\n"
)


class ModelFileError(ValueError):
    """A file is not a model file that this version can read, or does not fit the space given."""


@contextmanager
def writing(path: Path) -> Iterator[zipfile.ZipFile]:
    """A new archive that replaces ``path`` only when it is complete and on disk."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {path.parent} does not exist. Create it first.")
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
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
    """Add the JSON header."""
    archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1, allow_nan=False))


def write_array(
    archive: zipfile.ZipFile,
    name: str,
    shape: tuple[int, ...],
    dtype: str,
    pieces: Iterable[np.ndarray],
) -> None:
    """Add an array whose rows arrive in ``pieces``."""
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        header = {"descr": dtype, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(np.asarray(piece, dtype=dtype).tobytes())


@contextmanager
def reading(path: Path) -> Iterator["Reader"]:
    """Open ``path``, and turn every sign of damage into a `ModelFileError` that names it."""
    with open(path, "rb") as file:
        try:
            yield Reader(file)
        except ModelFileError as error:
            raise ModelFileError(printable(f"Cannot load {path}: {error}")) from None
        except (
            zipfile.BadZipFile,
            EOFError,
            NotImplementedError,
            OSError,
            OverflowError,
            UnicodeError,
            struct.error,
        ) as error:
            if isinstance(error, OSError) and error.errno != errno.EINVAL:
                raise  # Not a seek to a bad offset, but trouble with the disk.
            message = (
                f"Cannot load {path}: it is truncated, damaged or not a model file ({error}). "
                "Copy it again in binary mode, or save the model again."
            )
            raise ModelFileError(printable(message)) from None


class Reader:
    """Checked access to the members of an archive."""

    def __init__(self, file: IO[bytes]) -> None:
        size = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(_Limited(file))  # type: ignore[call-overload]
        self.members = {member.filename: member for member in self._zip.infolist()}
        if HEADER not in self.members:
            raise ModelFileError(f"it is not a model file, as it has no {HEADER}.")
        for name, member in self.members.items():
            if member.compress_type != zipfile.ZIP_STORED or member.flag_bits & 0x61:
                raise ModelFileError(
                    f"{name} is compressed or encrypted. Use the file as `save` wrote it, or "
                    "pack it again with `zip -0`."
                )
            if member.file_size != member.compress_size or member.file_size > size:
                raise ModelFileError(f"it is damaged: {name} declares a size that it lacks.")

    def header(self) -> dict[str, Any]:
        """The JSON header."""
        if self.members[HEADER].file_size > _MAX_HEADER_BYTES:
            raise ModelFileError(f"{HEADER} is too large for a model file.")
        try:
            header = json.loads(self._zip.read(HEADER))
        except RecursionError:
            raise ModelFileError(f"{HEADER} is nested too deeply.") from None
        except ValueError as error:
            raise ModelFileError(f"{HEADER} is damaged: {error}.") from None
        return header if isinstance(header, dict) else {}

    @contextmanager
    def _open(self, name: str, dtype: str) -> Iterator[tuple[IO[bytes], tuple[int, ...]]]:
        if f"{name}.npy" not in self.members:
            raise ModelFileError(f"it is damaged: the array {name} is missing.")
        with self._zip.open(f"{name}.npy") as member:
            start = member.read(10)
            text = member.read(int.from_bytes(start[8:], "little"))
            match = _ARRAY_HEADER.fullmatch(text)
            if start[:8] != b"\x93NUMPY\x01\x00" or not match or match[1].decode() != dtype:
                raise ModelFileError(f"it is damaged: {name} is not a plain array of {dtype}.")
            shape = tuple(int(n) for n in re.findall(rb"\d+", match[2]))
            stored = self.members[f"{name}.npy"].file_size - 10 - len(text)
            if 8 * math.prod(shape) != stored or max(shape, default=0) > max(stored, 2**20):
                raise ModelFileError(
                    f"it is damaged: {name} declares the shape {shape} but holds {stored} bytes."
                )
            yield member, shape

    def shape(self, name: str, dtype: str = "<f8") -> tuple[int, ...]:
        """The shape of an array, without reading it."""
        with self._open(name, dtype) as (_, shape):
            return shape

    def rows(self, name: str, dtype: str, step: int) -> Iterator[np.ndarray]:
        """Read an array, ``step`` rows at a time. The checksum is verified at its end."""
        with self._open(name, dtype) as (member, shape):
            for start in range(0, shape[0], step):
                piece = np.empty((min(step, shape[0] - start), *shape[1:]), dtype=dtype)
                view = memoryview(piece.reshape(-1)).cast("B")
                for at in range(0, len(view), 2**22):
                    part = view[at : at + 2**22]
                    if member.readinto(part) != len(part):  # type: ignore[attr-defined]
                        raise EOFError(name)
                yield piece

    def array(self, name: str, dtype: str = "<f8") -> np.ndarray:
        """Read a whole array of one or more dimensions."""
        pieces = list(self.rows(name, dtype, 2**62))
        return pieces[0] if pieces else np.empty(self.shape(name, dtype), dtype=dtype)


class _Limited:
    """A file that refuses long reads, such as that of a directory of millions of members."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __getattr__(self, name: str) -> object:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_DIRECTORY_BYTES:
            raise ModelFileError("its zip directory is too large for a model file.")
        return self._file.read(size)
