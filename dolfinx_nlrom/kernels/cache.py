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


def _digest(*parts: bytes) -> bytes:
    """A checksum of ``parts`` that also depends on where each ends."""
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


# Machine code holds the kernels that it calls, the constants that it reads and the layouts of its
# arguments. These may be defined in any file of this folder, and Numba watches only one.
_SHARED_SOURCES = _digest(
    f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode(),
    *map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py"))),
)


class _CheckedFiles(IndexDataCacheFile):
    """The files of one kernel. Numba's ``key`` holds the types of its arguments and the CPU."""

    def __init__(self, folder: str, name: str, sources: bytes) -> None:
        super().__init__(folder, name, sources)
        self._sources = sources

    def save(self, key: Hashable, data: object) -> None:
        payload = dumps((key, data))
        super().save(key, (_digest(self._sources, payload), payload))

    def load(self, key: Hashable) -> object:
        match super().load(key):
            case (checksum, bytes(payload)) if checksum == _digest(self._sources, payload):
                saved_key, data = pickle.loads(payload)
                if saved_key == key:
                    return data
        return None


class KernelCache(FunctionCache):
    """The cache of ``function``. Any trouble with it costs a compilation, and not the answer."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        sources = _digest(_SHARED_SOURCES, Path(inspect.getfile(function)).read_bytes())
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, sources)

    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)
