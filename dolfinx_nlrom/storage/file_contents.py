"""The header and the arrays of a model file: collected for writing, and checked on reading."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from .archive import FLOAT, ArchiveReader, ModelFileError

T = TypeVar("T")


@dataclass
class FileContents:
    """What is to be written to a file, but for its basis. The file keeps the order of both dicts.

    Attributes:
        header: The entries of the JSON header.
        arrays: The arrays by key.
    """

    header: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def section(self, name: str) -> "FileContents":
        """Add the header entry ``name`` as a dict, and return contents whose header is that."""
        self.header[name] = {}
        return FileContents(self.header[name], self.arrays)


def require(condition: object, what: str) -> None:
    """Refuse the file as damaged unless ``condition`` is true. ``what`` names the part at fault."""
    if not condition:
        raise ModelFileError(f"it is damaged: {what} is not valid.")


class CheckedFile:
    """Reads the header entries and the arrays of a file, and refuses a wrong type or shape.

    The compiled kernels do not check indices. So every reader states the shape that it expects of
    an array, from the parts that it has read before.

    Attributes:
        archive: The open file.
        header: The JSON header, or one section of it. Nothing in it has been checked.
        is_version_1: Whether the file is of format version 1, which lacks some parts.
    """

    def __init__(self, archive: ArchiveReader, header: dict[str, Any]) -> None:
        self.archive = archive
        self.header = header
        self.is_version_1 = header.get("version") == 1

    def entry(self, name: str, kind: type[T]) -> T:
        """Return the header entry ``name``, which must be of exactly the type ``kind``."""
        require(type(self.header.get(name)) is kind, f"the header's entry {name!r}")
        return self.header[name]

    def optional_entry(self, name: str, kind: type[T]) -> T | None:
        """Return the header entry ``name`` as `entry` does, or None if it is missing or null."""
        return None if self.header.get(name) is None else self.entry(name, kind)

    def section(self, name: str) -> "CheckedFile":
        """Return a reader of the same arrays, whose header is the dict in the entry ``name``."""
        return CheckedFile(self.archive, self.entry(name, dict))

    def names(self, name: str) -> tuple[str, ...]:
        """Return the header entry ``name``, which must be a list of distinct strings."""
        names = self.entry(name, list)
        are_strings = all(isinstance(item, str) for item in names)
        require(are_strings and len(set(names)) == len(names), f"the list of {name}")
        return tuple(names)

    def fraction(self, name: str) -> float:
        """Return the header entry ``name``, which must lie in [0, 1). It is zero in version 1."""
        value = 0.0 if self.is_version_1 else self.entry(name, float)
        require(0 <= value < 1, f"the header's entry {name!r}")
        return value

    def optional_fraction(self, name: str) -> float:
        """Return the header entry ``name`` as `fraction` does, or zero if it is missing or null."""
        return 0.0 if self.header.get(name) is None else self.fraction(name)

    def array(self, key: str, *shape: int | None, dtype: str = FLOAT) -> np.ndarray:
        """Return an array of finite numbers with this ``shape``, in which None is any length."""
        stored_shape = self.archive.shape(key, dtype)
        is_expected = len(stored_shape) == len(shape) and all(
            expected in (None, length) for length, expected in zip(stored_shape, shape)
        )
        require(is_expected, f"the shape {stored_shape} of {key}")
        array = self.archive.array(key, dtype)
        require(np.isfinite(array).all(), f"a number in {key}")
        return array
