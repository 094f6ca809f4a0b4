"""The outputs of a transient, as functions of the state x: the coordinates, and then the lifts'."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...parameters.expressions import Program


class GaugeThetas(NamedTuple):
    """The last axis of `TransientOutput.thetas` by its parts."""

    linear: np.ndarray
    bilinear: np.ndarray
    constant: np.ndarray
    rounding: np.ndarray  # That of the constant.
    linear_error: np.ndarray  # Those of interpolation.
    bilinear_error: np.ndarray


@dataclass(frozen=True, eq=False)
class TransientOutput:
    """``s(u) = b(u, u) + l(u) + c``, or an array of m linear outputs. For the error e,

        |s(u + e) - s(u)| <= (|l|_* + 2 |b(u, .)|_*) |e| + |b| |e|^2.

    Attributes:
        thetas: See `GaugeThetas`.
        is_array: Whether the output has an axis of sensors.
        linear: The Q terms of l on the state, shape (Q, K + G, m).
        norms: Bounds on their dual norms, shape (Q, m).
        roundings: Bounds on the errors of ``linear``, in its shape.
        bilinear: The P terms of b on the state, symmetric, shape (P, K + G, K + G).
        gains: For each of these, a bound on its norm, and then on the dual norm of its action on
            each lift. Shape (P, 1 + G).
        sizes: Their products bound the errors of ``bilinear``, shape (P, K + G).
    """

    thetas: Program
    is_array: bool
    linear: np.ndarray
    norms: np.ndarray
    roundings: np.ndarray
    bilinear: np.ndarray
    gains: np.ndarray
    sizes: np.ndarray

    @property
    def width(self) -> int:
        """The number m of values."""
        return self.linear.shape[2]

    def parts(self, thetas: np.ndarray) -> GaugeThetas:
        """Name the columns of ``thetas``."""
        first, second = len(self.linear), len(self.linear) + len(self.bilinear)
        rest = (thetas[..., second + j] for j in range(4))
        return GaugeThetas(thetas[..., :first], thetas[..., first:second], *rest)

    def on(self, change: np.ndarray | None) -> "TransientOutput":
        """The same for the states x, where the old ones are ``x @ change``."""
        if change is None:
            return self
        return replace(
            self,
            linear=change @ self.linear,
            roundings=abs(change) @ self.roundings,
            bilinear=change @ self.bilinear @ change.T,
            sizes=self.sizes @ abs(change).T,
        )

    def values(self, thetas: GaugeThetas, states: np.ndarray) -> np.ndarray:
        """The output (n, m) at ``states`` (n, K + G)."""
        found = states @ weighted(thetas.linear, self.linear) + thetas.constant
        if len(self.bilinear):
            images = states @ weighted(thetas.bilinear, self.bilinear)
            found += np.vecdot(images, states)[:, None]
        return found

    def changes(self, thetas: GaugeThetas, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Its derivatives (n, S, m) at ``states`` in the directions ``moves`` (n, S, K + G)."""
        found = moves @ weighted(thetas.linear, self.linear)
        if len(self.bilinear):
            found += 2 * moves @ (states @ weighted(thetas.bilinear, self.bilinear))[..., None]
        return found

    def bounds(
        self, thetas: GaugeThetas, sizes: np.ndarray, errors: np.ndarray, norms: np.ndarray
    ) -> np.ndarray:
        """Bounds (n, m) for states with the absolute values ``sizes`` (n, K + G), whose fields have
        these ``errors`` and ``norms`` (n,)."""
        linear, bilinear = abs(thetas.linear), abs(thetas.bilinear)
        found = np.outer(errors, linear @ self.norms) + sizes @ weighted(linear, self.roundings)
        rest = thetas.rounding + 1e-13 * abs(thetas.constant)
        rest = rest + (thetas.linear_error + thetas.bilinear_error * norms) * norms
        if len(bilinear):
            gains, size = bilinear @ self.gains, sizes.shape[1] + 1 - self.gains.shape[1]
            slopes = (
                gains[0] * np.linalg.norm(sizes[:, :size], axis=1) + sizes[:, size:] @ gains[1:]
            )
            rest += (2 * slopes + gains[0] * errors) * errors
            rest += (sizes @ self.sizes.T) ** 2 @ bilinear
        found += rest[:, None]
        return np.where(found < np.inf, found, np.inf)


def weighted(thetas: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The sum over the first axis of ``terms`` with the weights ``thetas``."""
    _, rows, columns = terms.shape
    return (thetas @ terms.reshape(len(terms), rows * columns)).reshape(rows, columns)
