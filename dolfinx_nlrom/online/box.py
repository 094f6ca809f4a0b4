"""The parameters' names and ranges, and the ways to write their values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Box:
    """The parameter domain: ``names``, with ``lower`` and ``upper`` ends of shape (S,)."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        """The midpoint, shape (1, S)."""
        return ((self.lower + self.upper) / 2)[None]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name."""
        return dict(zip(self.names, zip(self.lower.tolist(), self.upper.tolist())))

    def describe(self, row: np.ndarray) -> str:
        """Write the point ``row`` (S,) for a message."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, row))

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` (n, S) are in the box, up to rounding."""
        margin = 1e-15 * np.maximum(abs(self.lower), abs(self.upper))
        return ((values >= self.lower - margin) & (values <= self.upper + margin)).all(axis=1)

    def parse(self, values: Any, argument: str = "values") -> tuple[np.ndarray, bool]:
        """Return ``values`` as a new array of shape (n, S), and whether they were a batch."""
        size = len(self.names)
        if isinstance(values, (float, np.ndarray)) or not isinstance(values, Mapping):
            array = _real(values, argument)
            if array.ndim == 2 and array.shape[1] == size:
                batch = True
            elif array.ndim == 1 and (size == 1 or array.size in (0, size)):
                batch = size == 1 or array.size == 0
            elif array.ndim == 0 and size == 1:
                batch = False
            else:
                raise ValueError(
                    f"{argument} has shape {array.shape}. Give shape ({size},) or (n, {size}) in "
                    f"the order {list(self.names)}, or a mapping from these names to values."
                )
        else:
            array = self._from_mapping(values, argument)
            batch = array.ndim == 2
        array = array.reshape(-1, size)
        if not np.isfinite(array).all():
            row, column = np.argwhere(~np.isfinite(array))[0]
            raise ValueError(
                f"{argument} must be finite, but {self.names[column]} is "
                f"{'NaN' if np.isnan(array[row, column]) else 'infinite'}"
                + (f" in row {row}." if batch else ".")
            )
        return array, batch

    def _from_mapping(self, values: Mapping[Any, Any], argument: str) -> np.ndarray:
        named = {getattr(key, "name", key): value for key, value in values.items()}
        if named.keys() != set(self.names):
            unknown = [name for name in named if name not in self.names]
            missing = [name for name in self.names if name not in named]
            raise ValueError(
                f"{argument} must name exactly the parameters {list(self.names)}. "
                f"Unknown: {unknown}. Missing: {missing}."
            )
        columns = [_real(named[name], f"{argument}[{name!r}]") for name in self.names]
        shapes = {column.shape for column in columns} - {()}
        if not shapes:
            return np.array(columns)
        if len(shapes) > 1 or len(shapes.pop()) > 1:
            found = {name: column.shape for name, column in zip(self.names, columns)}
            raise ValueError(
                f"{argument} has the shapes {found}. Give numbers, or 1-D arrays of one length."
            )
        return np.stack(np.broadcast_arrays(*columns), axis=1)


def _real(values: Any, argument: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{argument} has no regular shape: give rows of one length.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{argument} must be real numbers, not {values!r:.60}.")
    return array.astype(float, order="C")
