"""What the norm of a reduced solution needs to know about the Dirichlet lifts."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class LiftNorms:
    """The G lifts, each as its extension of least norm plus a part that vanishes on the boundary.

    These two parts are orthogonal. So for the lifts' thetas t and the coordinates z,

        inner = |(z, 0) + t @ coordinates|,   outer = |t @ extensions|,
        |u| >= (1 - distortion) hypot((inner - |t| @ inner_defects)+,
                                      sqrt((outer^2 - (|t| @ outer_defects)^2)+))

    where (x)+ is max(x, 0). The outer part is a difference of squares because it is computed as
    one: under a seminorm, a large constant in the data cancels out of its square.

    Attributes:
        coordinates: Orthonormal coordinates of the inner parts, the basis first, (G, K or more).
        extensions: A factor of the extensions' Gram matrix, shape (G, G).
        inner_defects: How far each extension may be from that of least norm, shape (G,).
        outer_defects: Their products bound the errors of that Gram matrix, shape (G,).
        distortion: How far the basis may be from orthonormal.
    """

    coordinates: np.ndarray
    extensions: np.ndarray
    inner_defects: np.ndarray
    outer_defects: np.ndarray
    distortion: float

    @classmethod
    def exact(cls, coordinates: np.ndarray) -> "LiftNorms":
        """Lifts that ``coordinates`` describe whole."""
        count = len(coordinates)
        return cls(coordinates, np.zeros((count, count)), np.zeros(count), np.zeros(count), 0.0)

    def __len__(self) -> int:
        return len(self.coordinates)

    def restrict(self, change: np.ndarray) -> "LiftNorms":
        """The same for the basis ``old @ change``, with orthonormal ``change``."""
        inside = self.coordinates[:, : len(change)]
        kept = inside @ change
        rest = np.hstack([inside - kept @ change.T, self.coordinates[:, len(change) :]])
        coordinates = np.hstack([kept, np.linalg.qr(rest.T, mode="r").T])
        return replace(self, coordinates=np.ascontiguousarray(coordinates))
