"""Remembers where the user's code has read the value of a parameter.

A number that is copied from a parameter into a Function, a Constant or a form no longer follows
it. Nothing in the forms shows that, so the reading itself is the only evidence. This file collects
it, and `offline.problems.frozen` judges it.

The call stack tells who reads. Readings by this package are ignored. Harmless ones by the user are
*excused*: ``print(k.value)``, ``k.value += 1``, or saving the value in order to put it back.
"""

import inspect
from collections import deque
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

# These read a value on behalf of their caller.
_LIBRARIES = ("dolfinx", "ufl", "numpy")
_THIS_PACKAGE = __name__.partition(".")[0]
# Only the last few Expressions are remembered, since each is kept alive, and is tried later.
_MAX_EXPRESSIONS = 8


class HeldExpression(NamedTuple):
    """A user's ``fem.Expression`` of a parameter, and the parameter's value at its creation."""

    expression: fem.Expression
    value_at_creation: float


class ValueReadings:
    """The readings of one parameter. A *place* in the user's code is a string "file, line n".

    Attributes:
        values_by_place: The value that was read at each place.
        excused_places: The places whose reading seems to have served only to print the value, to
            change it or to put it back.
        early_places: The other places that were read before the parameter's first problem was
            built, or None until then.
        expressions: The user's last few ``fem.Expression`` objects that hold the parameter.
    """

    def __init__(self) -> None:
        self.values_by_place: dict[str, complex] = {}
        self.excused_places: set[str] = set()
        self.early_places: set[str] | None = None
        self.expressions: deque[HeldExpression] = deque(maxlen=_MAX_EXPRESSIONS)

    def note_problem(self) -> set[str]:
        """Note that a problem is being built with the parameter, and return ``early_places``."""
        if self.early_places is None:
            self.early_places = set(self.values_by_place) - self.excused_places
        return self.early_places

    def note_reading(self, value: np.ndarray, reader: FrameType | None) -> np.ndarray:
        """Note that the frame ``reader`` takes the parameter's ``value``, and return a view of it.

        The view excuses the reading if it is printed or written to. A place that has once read the
        value without an excuse keeps that record.
        """
        user = _user_behind(reader)
        if user is None:
            return value
        place = f"{user.f_code.co_filename}, line {user.f_lineno}"
        if place in self.values_by_place and place not in self.excused_places:
            return value
        self.excused_places.discard(place)
        self.values_by_place[place] = value.item()
        view = value.view(_WatchedValue)
        view.excuse = lambda: self.excused_places.add(place)
        return view

    def note_assignment(self, old: np.ndarray, new: ArrayLike, writer: FrameType | None) -> None:
        """Excuse the readings that only served ``writer`` to change the value or to put it back."""
        if _user_behind(writer) is None:
            return
        if isinstance(new, _WatchedValue) and np.shares_memory(new, old):  # As in k.value += 1.
            new.excuse()
        elif not np.array_equal(old, new):
            for place, value in self.values_by_place.items():
                if np.array_equal(value, new):
                    self.excused_places.add(place)

    def note_cpp_access(self, value: np.ndarray, reader: FrameType | None) -> None:
        """Note the user's ``fem.Expression`` if the frame ``reader`` is creating one.

        DOLFINx never reads the ``value`` for an Expression, but takes the C++ Constant.
        """
        if reader is not None and reader.f_code.co_name == "<listcomp>":
            reader = reader.f_back  # Before Python 3.12 a comprehension has a frame of its own.
        if reader is None or reader.f_code is not fem.Expression.__init__.__code__:
            return
        if _user_behind(reader) is not None:
            self.expressions.append(HeldExpression(reader.f_locals["self"], value.real.item()))


class _WatchedValue(np.ndarray):
    """A view of a parameter's value, which calls ``excuse`` if it is written to or printed."""

    excuse: Callable[[], object] = staticmethod(lambda: None)

    def __setitem__(self, key: Any, value: Any) -> None:  # noqa: ANN401
        self.excuse()
        super().__setitem__(key, value)

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:  # noqa: ANN401
        """Let arithmetic give what it gives for a plain array."""
        return array[()] if return_scalar else array

    def _for_printing(self) -> np.ndarray:
        self.excuse()
        return np.asarray(self)

    def __repr__(self) -> str:
        return repr(self._for_printing())

    def __str__(self) -> str:
        return str(self._for_printing())

    def __format__(self, specification: str) -> str:
        return format(self._for_printing(), specification)


def calling_frame() -> FrameType | None:
    """Return the frame of the code that called the function in which this call stands."""
    frame = inspect.currentframe()
    if frame is None or frame.f_back is None:
        return None
    return frame.f_back.f_back


def _user_behind(frame: FrameType | None) -> FrameType | None:
    """Return the user's frame on whose behalf ``frame`` runs, or None if it is this package's."""
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == _THIS_PACKAGE:
            return None
        if package not in _LIBRARIES:
            return frame
        frame = frame.f_back
    return None
