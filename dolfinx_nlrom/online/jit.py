"""The Numba settings that all kernels share."""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

# Reordering lets sums vectorise. Infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract"}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SOURCES = [
    zlib.crc32(text)
    for text in map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))
    if b"jit import" in text or b"numba" in text
]


class _OptionalCache(FunctionCache):
    """A full disk, or a file that one left unfinished, costs a compilation and not the answer."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba would look at the kernel's own file only, and miss a change in one that it calls.
        stamp = _SOURCES, self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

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


def jit(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache it on disk where that is possible."""
    fastmath = _REORDER if reorder else False
    kernel = numba.njit(error_model="numpy", nogil=True, fastmath=fastmath)(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        kernel._cache = _OptionalCache(function)
    return kernel


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small ``function`` into the kernels that call it, with no reordering."""
    return numba.njit(error_model="numpy", forceinline=True, **_INTERNAL)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` for other kernels only. It may take packs."""
    return numba.njit(error_model="numpy", **_INTERNAL)(function)
