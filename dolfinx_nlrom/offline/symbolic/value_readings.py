"""Remembers where the user's code has read the value of a parameter.

A number that is copied from a parameter into a Function, a Constant or a form no longer follows
it. Nothing in the forms shows that, so the reading itself is the only evidence.
"""

import inspect
from collections import deque
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

# These read a value on behalf of their caller.
_LIBRARIES = ("dolfinx", "ufl", "numpy")
_PACKAGE = __name__.partition(".")[0]
_MOST_EXPRESSIONS = 8


class Readings:
    """The readings of one parameter.

    Attributes:
        places: The value that was read at each place in the user's code, as "file, line n".
        excused: Those of the places whose reading seems to have served only to print the value, to
            change it or to put it back.
        early: The other places that were read before the parameter's first problem, or None until
            then.
        expressions: The user's last few ``fem.Expression`` objects that hold the parameter, each
            with the value that the parameter had when it was created.
    """

    def __init__(self) -> None:
        self.places: dict[str, complex] = {}
        self.excused: set[str] = set()
        self.early: set[str] | None = None
        self.expressions: deque[tuple[fem.Expression, float]] = deque(maxlen=_MOST_EXPRESSIONS)

    def of_problem(self) -> None:
        """Note that a problem is being built with the parameter."""
        if self.early is None:
            self.early = set(self.places) - self.excused

    def of_value(self, value: np.ndarray, reader: FrameType | None) -> np.ndarray:
        """Note that ``reader`` takes the parameter's ``value``, and return a view of it."""
        user = _user_behind(reader)
        if user is None:
            return value
        place = f"{user.f_code.co_filename}, line {user.f_lineno}"
        if place in self.places and place not in self.excused:
            return value
        self.excused.discard(place)
        self.places[place] = value.item()
        view = value.view(_WatchedValue)
        view.excuse = lambda: self.excused.add(place)
        return view

    def of_assignment(self, old: np.ndarray, new: ArrayLike, writer: FrameType | None) -> None:
        """Excuse the readings that only served ``writer`` to change the value or to put it back."""
        if _user_behind(writer) is None:
            return
        if isinstance(new, _WatchedValue) and np.shares_memory(new, old):
            new.excuse()
        elif not np.array_equal(old, new):
            restored = (place for place, value in self.places.items() if np.array_equal(value, new))
            self.excused.update(restored)

    def of_core(self, value: np.ndarray, reader: FrameType | None) -> None:
        """Note a ``fem.Expression`` of the user's, if ``reader`` is creating one."""
        if reader is not None and reader.f_code.co_name == "<listcomp>":
            reader = reader.f_back
        if reader is not None and reader.f_code is fem.Expression.__init__.__code__:
            if _user_behind(reader) is not None:
                self.expressions.append((reader.f_locals["self"], value.real.item()))


class _WatchedValue(np.ndarray):
    """A parameter's value, whose reading is excused if it is written to or printed."""

    excuse: Callable[[], object] = staticmethod(lambda: None)

    def __setitem__(self, key: Any, value: Any) -> None:  # noqa: ANN401
        self.excuse()
        super().__setitem__(key, value)

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:  # noqa: ANN401
        """Arithmetic gives what it gives for a plain array."""
        return array[()] if return_scalar else array

    def _printed(self) -> np.ndarray:
        self.excuse()
        return np.asarray(self)

    def __repr__(self) -> str:
        return repr(self._printed())

    def __str__(self) -> str:
        return str(self._printed())

    def __format__(self, specification: str) -> str:
        return format(self._printed(), specification)


def caller() -> FrameType | None:
    """The frame that called the function which calls this."""
    frame = inspect.currentframe()
    return frame and frame.f_back and frame.f_back.f_back


def _user_behind(frame: FrameType | None) -> FrameType | None:
    """The frame of the user's code on whose behalf ``frame`` runs, or None if it is on ours."""
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _LIBRARIES:
            return None if package == _PACKAGE else frame
        frame = frame.f_back
    return None
