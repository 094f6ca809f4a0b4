"""What the norm of a reduced solution needs to know about the Dirichlet lifts."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class ExtensionNorms:
    """The G lifts, each as its extension of least norm plus a part that vanishes on the boundary.

    These two parts are orthogonal. So for the lifts' thetas t and the coordinates z, the squared
    norm of the solution is |inner^2 + outer|, with

        inner = |(z, 0) + t @ coordinates|   to within |t| @ inner_defects and the distortion,
        outer = (t @ extensions)^2 @ signs   to within (|t| @ outer_defects)^2.

    The outer part is known only as a square because it is computed as one: under a seminorm, a
    large constant in the data cancels out of it. If all signs are positive, so is its true value.
    A negative one comes from the default inner product at an inflow.

    Attributes:
        coordinates: Orthonormal coordinates of the inner parts, the basis first, (G, K or more).
        extensions: A factor of the extensions' Gram matrix, shape (G, G).
        signs: The signs of that matrix's eigenvalues, shape (G,).
        inner_defects: How far each extension may be from that of least norm, shape (G,).
        outer_defects: Their products bound the errors of that Gram matrix, shape (G,).
        distortion: How far the basis may be from orthonormal.
    """

    coordinates: np.ndarray
    outer_factor: np.ndarray
    signs: np.ndarray
    inner_defects: np.ndarray
    outer_defects: np.ndarray
    distortion: float

    @classmethod
    def exact(cls, coordinates: np.ndarray) -> "ExtensionNorms":
        """Lifts that ``coordinates`` describe whole."""
        count = len(coordinates)
        zeros = np.zeros(count)
        return cls(coordinates, np.zeros((count, count)), np.ones(count), zeros, zeros, 0.0)

    @classmethod
    def none(cls, size: int) -> "ExtensionNorms":
        """No lifts, beside a basis of ``size`` vectors."""
        return cls.exact(np.empty((0, size)))

    def __len__(self) -> int:
        return len(self.coordinates)

    def restrict(self, change: np.ndarray) -> "ExtensionNorms":
        """The same for the basis ``old @ change``, with orthonormal ``change``."""
        if not len(self):
            return replace(self, coordinates=np.empty((0, change.shape[1])))
        inside = self.coordinates[:, : len(change)]
        kept = inside @ change
        rest = np.hstack([inside - kept @ change.T, self.coordinates[:, len(change) :]])
        coordinates = np.hstack([kept, np.linalg.qr(rest.T, mode="r").T])
        return replace(self, coordinates=np.ascontiguousarray(coordinates))
