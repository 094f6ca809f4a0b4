"""What the norm of a reduced solution needs to know about its Dirichlet extensions.

A solution is a part in the span of the basis, which vanishes on the Dirichlet boundary, plus a
combination of the extensions, which carry the data. The relative error bound divides by a lower
bound of the norm of that sum. `query.solution_norm` evaluates the formulas that are given here.
"""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class ExtensionNorms:
    """The G Dirichlet extensions, each split into two parts that are orthogonal.

    The *outer* part is the field of least norm that has the same boundary values. The *inner* part
    is the rest, and vanishes on the boundary as the K basis vectors do. So for the extensions'
    thetas t and the coordinates z, the squared norm of the solution is |inner^2 + outer|, with

        inner = |(z, 0) + t @ coordinates|     to within |t| @ inner_defects and the distortion,
        outer = (t @ outer_factor)^2 @ signs   to within (|t| @ outer_defects)^2.

    The outer part is known only as a square because it is computed as one: under a seminorm, a
    large constant in the data cancels out of it. If all signs are positive, so is its true value.
    A negative sign comes from the default inner product at an inflow.

    Attributes:
        coordinates: The inner parts in an orthonormal set that starts with the basis, shape
            (G, K or more).
        outer_factor: A matrix F for which F diag(signs) F^T is the Gram matrix of the outer parts,
            shape (G, G).
        signs: The signs of that Gram matrix's eigenvalues, shape (G,).
        inner_defects: How far each outer part may be from the field of least norm, shape (G,).
        outer_defects: The product of entries i and j bounds the error of entry (i, j) of that Gram
            matrix, shape (G,).
        distortion: How far the basis may be from orthonormal, relatively.
    """

    coordinates: np.ndarray
    outer_factor: np.ndarray
    signs: np.ndarray
    inner_defects: np.ndarray
    outer_defects: np.ndarray
    distortion: float

    @classmethod
    def exact(cls, coordinates: np.ndarray) -> "ExtensionNorms":
        """Extensions that their orthonormal ``coordinates`` describe whole, with no defect."""
        count = len(coordinates)
        no_defects = np.zeros(count)
        return cls(
            coordinates=coordinates,
            outer_factor=np.zeros((count, count)),
            signs=np.ones(count),
            inner_defects=no_defects,
            outer_defects=no_defects,
            distortion=0.0,
        )

    @classmethod
    def none(cls, size: int) -> "ExtensionNorms":
        """The record of a problem with no Dirichlet data, for a basis of ``size`` vectors."""
        return cls.exact(np.empty((0, size)))

    def __len__(self) -> int:
        return len(self.coordinates)

    def restrict(self, change: np.ndarray) -> "ExtensionNorms":
        """The record for the basis ``old @ change``, where ``change`` has orthonormal columns.

        What the new basis misses of the inner parts is compressed into at most G more coordinates.
        """
        old_size, new_size = change.shape
        if not len(self):
            return replace(self, coordinates=np.empty((0, new_size)))
        in_old_basis = self.coordinates[:, :old_size]
        in_new_basis = in_old_basis @ change
        missed = np.hstack([in_old_basis - in_new_basis @ change.T, self.coordinates[:, old_size:]])
        coordinates = np.hstack([in_new_basis, np.linalg.qr(missed.T, mode="r").T])
        return replace(self, coordinates=np.ascontiguousarray(coordinates))
