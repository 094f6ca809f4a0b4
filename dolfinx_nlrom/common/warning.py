"""Warnings that point at the user's own line."""

import contextlib
import functools
import inspect
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = Path(__file__).parents[1]
# Cached properties and context managers put frames of these modules between those of the package.
_WRAPPERS = (functools.__file__, contextlib.__file__)


def warn_user(message: str) -> None:
    """Issue a UserWarning at the line that called into the package, however deep this call is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and _is_internal(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def _is_internal(frame: FrameType) -> bool:
    filename = frame.f_code.co_filename
    return Path(filename).is_relative_to(_PACKAGE) or filename in _WRAPPERS
