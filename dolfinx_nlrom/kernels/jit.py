"""The three ways in which Numba compiles the functions of this folder.

- `jit` makes a *kernel*, which Python can call and whose machine code is cached on disk.
- `helper` makes a function that only compiled code can call.
- `inline` makes a helper that is copied into each place that calls it.

In all of them a division by zero gives an infinity or a NaN, as it does in NumPy. A helper has no
floating-point settings of its own: Numba gives it those of the first kernel that calls it. So
arithmetic that must not be reordered belongs in the body of a kernel with ``reorder=False``.

Numba compiles a function again for each constant integer that it is called with. A call passes
``intp(constant)`` where that would only cost time.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# LLVM may reorder sums, which lets them vectorise, and fuse a product with a sum. Its other
# liberties stay off, so that infinities and NaNs keep their meaning.
_REORDERING_FLAGS = {"reassoc", "contract"}
# A helper gets no entry point for Python or C, so it may take pointers and SIMD packs.
_NO_ENTRY_POINTS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def jit(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache it on disk where that is possible.

    The kernel releases the interpreter's lock. With ``reorder``, the compiler may change the order
    of its floating-point operations.
    """
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    fastmath = _REORDERING_FLAGS if reorder else False
    kernel = numba.njit(error_model="numpy", nogil=True, fastmath=fastmath)(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        kernel._cache = KernelCache(function)
    return kernel


def helper(function: Function) -> Function:
    """Compile ``function`` as a routine that other compiled code calls."""
    return numba.njit(error_model="numpy", forceinline=False, **_NO_ENTRY_POINTS)(function)


def inline(function: Function) -> Function:
    """Compile a small ``function`` into each place of compiled code that calls it."""
    return numba.njit(error_model="numpy", forceinline=True, **_NO_ENTRY_POINTS)(function)


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run ``function`` as plain Python, with an error that says why if it cannot run so.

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
