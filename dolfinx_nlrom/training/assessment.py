"""How well a reduced space serves a set of samples, judged by the error bound at each."""

from dataclasses import dataclass, replace

import numpy as np

from ..online.extension_norms import ExtensionNorms
from ..online.reduced_system import FieldBounds, ReducedSystem, row_chunks
from .samples import SampleRows, Samples

# A bound that is within this factor of its slack is as low as a larger space could make it.
_NEAR_SLACK = 1.5
# This is the rounding error of 1 - 1 / (1 + relative).
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Assessment(SampleRows):
    """The reduced solutions at n samples in a space of K vectors, with their error bounds.

    Attributes:
        coordinates: The solutions in the basis, shape (n, K).
        bounds: The error bound divided by the norm of the *reduced* solution, shape (n,). Unlike
            ``relative`` this is finite even in a poor space, so it can steer growth. A relative
            bound of t corresponds to t / (1 + t) here.
        slacks: The part of ``bounds`` that comes from rounding, inexact solves and interpolation,
            shape (n,). No larger space can lower it.
        norms: The norms that ``bounds`` were divided by, shape (n,). They include the Dirichlet
            extensions, and are always positive.
        relative: The relative error bound that a user would see, shape (n,).
    """

    coordinates: np.ndarray
    bounds: np.ndarray
    slacks: np.ndarray
    norms: np.ndarray
    relative: np.ndarray

    def widened(self, size: int) -> "Assessment":
        """A copy whose coordinates are padded with zeros to the ``size`` of a larger space."""
        padding = np.zeros((len(self), size - self.coordinates.shape[1]))
        copy = self[np.arange(len(self))]
        return replace(copy, coordinates=np.hstack([self.coordinates, padding]))

    def can_improve(self, tol: float) -> np.ndarray:
        """Which samples have ``bounds`` above ``tol`` that a larger space could lower."""
        return (self.bounds > tol) & (self.bounds > _NEAR_SLACK * self.slacks)


def assess(
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    samples: Samples,
    coordinates: np.ndarray | None = None,
) -> Assessment:
    """Solve the reduced system at the samples, and bound the errors of the solutions.

    Args:
        system: The equation, projected on the space.
        extension_norms: The Dirichlet extensions beside that space.
        samples: The n samples.
        coordinates: Approximate solutions (n, K), to be bounded in place of the system's own.
    """
    if coordinates is None:
        coordinates = system.solve(samples.thetas)[0]
    table = np.empty((len(FieldBounds._fields), len(samples)))
    for rows in row_chunks(len(samples), len(system.defects)):
        table[:, rows] = system.bounds(
            samples.thetas[rows], coordinates[rows], samples.stability[rows], extension_norms
        )
    field = FieldBounds(*table)

    has_norm = field.least_norm > 0
    norms = np.where(has_norm, field.least_norm, field.norm)
    norms = np.where(norms > 0, norms, np.where(field.error > 0, field.error, 1.0))
    # The relative bound can be the stricter measure. It does not count where the norm has no
    # positive lower bound, since no space could make it finite there.
    from_relative = np.where(has_norm, 1 - 1 / (1 + field.relative) - _ROUNDING, 0.0)
    return Assessment(
        coordinates=coordinates,
        bounds=np.maximum(field.error / norms, from_relative),
        slacks=field.slack / samples.stability / norms,
        norms=norms,
        relative=field.relative,
    )
