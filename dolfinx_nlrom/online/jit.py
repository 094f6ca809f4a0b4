"""The Numba settings that all online kernels share.

Numba invalidates a cached kernel only when its own file changes, so a kernel never calls a
compiled function from another file.
"""

from collections.abc import Callable
from typing import Any

import numba

# Reordering lets sums vectorise. Infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract"}


def jit(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache it on disk where a folder is writable."""
    options = {"error_model": "numpy", "nogil": True, "fastmath": _REORDER if reorder else False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
