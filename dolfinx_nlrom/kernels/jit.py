"""The Numba settings that all kernels share."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .cache import KernelCache

# Reordering lets sums vectorise. Infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract"}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def jit(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache it on disk where that is possible."""
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    fastmath = _REORDER if reorder else False
    kernel = numba.njit(error_model="numpy", nogil=True, fastmath=fastmath)(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        kernel._cache = KernelCache(function)
    return kernel


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` as plain Python, with an error that says why if it cannot run so.

    Most kernels use pointers and LLVM's vector instructions, which exist in compiled code only.
    """

    @functools.wraps(function)
    def kernel(*arguments: object, **keywords: object) -> object:
        try:
            with np.errstate(all="ignore"):
                return function(*arguments, **keywords)
        except (NotImplementedError, TypeError, ArithmeticError, ValueError) as error:
            raise RuntimeError(
                "This needs Numba's compiler, which NUMBA_DISABLE_JIT has switched off: the "
                "kernels of dolfinx_nlrom do not run as plain Python. Unset NUMBA_DISABLE_JIT, "
                "and start Python again."
            ) from error

    return kernel


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small ``function`` into the kernels that call it, with no reordering."""
    return numba.njit(error_model="numpy", forceinline=True, **_INTERNAL)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` for other kernels only. It may take packs."""
    return numba.njit(error_model="numpy", **_INTERNAL)(function)
