"""What one search has proved about some matrices, kept for a later search with the same ones.

A transient is searched twice: for a, and for a + s m. An inequality for the terms of a is one for
those of a + s m too, in which the mass has the weight zero.
"""

from collections.abc import Iterator, Sequence
from weakref import ReferenceType, WeakSet, ref

import numpy as np

from ..discrete.matrix import Matrix


class EarlierProofs:
    """Inequalities for the symmetric parts of matrices, in one inner product M.

    A matrix is known by its identity, and is not kept alive.

    Attributes:
        semidefinite: The matrices that the table of coefficients has proved semidefinite.
    """

    def __init__(self) -> None:
        self.semidefinite: WeakSet[Matrix] = WeakSet()
        self._inequalities: list[tuple[list[ReferenceType[Matrix]], np.ndarray, float]] = []

    def add(self, matrices: Sequence[Matrix], weights: np.ndarray, value: float) -> None:
        """Record that the sum of ``weights`` times ``matrices`` is at least ``value`` times M."""
        self._inequalities.append(([ref(matrix) for matrix in matrices], weights, value))

    def inequalities(self, matrices: Sequence[Matrix]) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the weights and the value of each inequality that has only these ``matrices``."""
        places = {id(matrix): place for place, matrix in enumerate(matrices)}
        for references, weights, value in self._inequalities:
            identities = [id(reference()) for reference in references]
            if all(identity in places for identity in identities):
                indices = [places[identity] for identity in identities]
                yield np.bincount(indices, weights, minlength=len(matrices)), value
