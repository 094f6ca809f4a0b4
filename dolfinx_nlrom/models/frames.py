"""A lazy sequence with an item for each time, so that a long trajectory is never held whole."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, TypeVar, overload

T = TypeVar("T")


class Frames(Sequence[T]):
    """An item for each time, which is made whenever it is asked for and is not kept.

    Args:
        make: Makes the item for the index of a time.
        indices: The indices of the times in this sequence.

    Example:
        >>> squares = Frames(lambda index: index**2, range(5))
        >>> squares[-1], list(squares[::2])
        (16, [0, 4, 16])
    """

    def __init__(self, make: Callable[[int], T], indices: range) -> None:
        self._make = make
        self._indices = indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> "Frames[T]": ...

    def __getitem__(self, index: int | slice) -> "T | Frames[T]":
        if isinstance(index, slice):
            return Frames(self._make, self._indices[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"There are {len(self)} times, and the index is {index}.")
        return self._make(self._indices[index])

    def __repr__(self) -> str:
        return f"Frames of {len(self)} times, each built on demand"

    # This is for a user who takes the sequence for one Function. A type checker that saw it would
    # accept every attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"A trajectory has no {name!r}: it is a sequence with an item for each time. Index "
                "it, as in [-1]. plot.series writes all of it for ParaView."
            )
