"""The Numba settings that all online kernels share.

Numba invalidates a cached kernel only when its own file changes, so a kernel never calls a
compiled function from another file.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Reordering lets sums vectorise. Infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract"}


class _OptionalCache(FunctionCache):
    """A full disk, or a file that one left unfinished, costs a compilation and not the answer."""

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
