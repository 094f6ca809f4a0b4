"""Numba's cache on disk, made safe against stale and foreign machine code.

Numba keeps an index for each kernel, which points to numbered data files. It writes the index
first, and reuses the numbers. After a failed write, or a race between two machines, a fresh index
can therefore point to the code of an older release or of another CPU. Here each data file records
what it was compiled from and for, and is used only if that matches.
"""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


def _checksum(*parts: bytes) -> bytes:
    """A checksum of ``parts`` that also depends on where each of them ends."""
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


# Machine code holds the kernels that it calls, the constants that it reads and the layouts of its
# arguments. These may be defined in any file of this folder, and Numba watches only one.
_FOLDER_CHECKSUM = _checksum(
    f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode(),
    *(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))),
)


class _CheckedCacheFiles(IndexDataCacheFile):
    """The index and the data files of one kernel, in which each entry proves what it is.

    An entry holds its own ``key``, which has the types of the arguments and the CPU. It also holds
    a checksum of its content together with the sources that it was compiled from.
    """

    def __init__(self, folder: str, name: str, source_checksum: bytes) -> None:
        super().__init__(folder, name, source_checksum)
        self._source_checksum = source_checksum

    def save(self, key: Hashable, data: object) -> None:
        payload = dumps((key, data))
        super().save(key, (_checksum(self._source_checksum, payload), payload))

    def load(self, key: Hashable) -> object:
        """The machine code for ``key``, or None if it is missing, damaged, stale or foreign."""
        match super().load(key):
            case (checksum, bytes(payload)):
                if checksum != _checksum(self._source_checksum, payload):
                    return None
                saved_key, data = pickle.loads(payload)
                return data if saved_key == key else None
        return None


class KernelCache(FunctionCache):
    """The cache of ``function``. Any trouble with it costs a compilation, and not the answer."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(inspect.getfile(function)).read_bytes()
        self._cache_file = _CheckedCacheFiles(
            self.cache_path, self._impl.filename_base, _checksum(_FOLDER_CHECKSUM, source)
        )

    def load_overload(self, *arguments: object) -> object:
        """Load the machine code. If that fails in any way, empty the index and return None."""
        try:
            return super().load_overload(*arguments)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        """Save the machine code if the disk allows it."""
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)
