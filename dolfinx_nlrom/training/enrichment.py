"""The small, dense half of growing a space from residuals: what to add, and what to keep."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.svd import thin_svd
from ..online.extension_norms import ExtensionNorms
from ..online.reduced_system import FieldBounds, ReducedSystem, real_rows, row_chunks, row_norms
from .samples import SampleRows, Samples

# A system with more generators is costly enough to be made smaller in every way.
MANY_RESIDUAL_TERMS = 700
# Of the samples that fail with known coordinates, so many are solved. The rest gain as they do.
_SOLVED = 12


@dataclass(frozen=True, eq=False)
class Assessment(SampleRows):
    """The Galerkin solutions at some samples. Each array has a row for each.

    Attributes:
        coordinates: Shape (n, K).
        bounds: The bound over the reduced solution's norm.
        floors: The part of that which no larger space can lower.
        norms: The norms of the solutions with their lifts, or 1 where that is zero.
        relative: The relative error bound.
    """

    coordinates: np.ndarray
    bounds: np.ndarray
    slacks: np.ndarray
    norms: np.ndarray
    relative: np.ndarray

    def widened(self, size: int) -> "Assessment":
        """A copy in a space that has grown to ``size`` vectors."""
        more = np.zeros((len(self), size - self.coordinates.shape[1]))
        return replace(self[np.arange(len(self))], coordinates=np.hstack([self.coordinates, more]))

    def can_improve(self, tol: float) -> np.ndarray:
        """Where the bound is above ``tol`` and can still be lowered."""
        return (self.bounds > tol) & (self.bounds > 1.5 * self.slacks)


def assess(
    system: ReducedSystem,
    boundary: ExtensionNorms,
    samples: Samples,
    given: np.ndarray | None = None,
) -> Assessment:
    """Solve the linear model at ``samples``, or take the ``given`` coordinates, and bound them."""
    coordinates = system.solve(samples.thetas)[0] if given is None else given
    rows = np.empty((5, len(samples)))
    for part in row_chunks(len(samples), len(system.defects)):
        thetas, coercivity = samples.thetas[part], samples.stability[part]
        rows[:, part] = system.bounds(thetas, coordinates[part], coercivity, boundary)
    found = FieldBounds(*rows)
    # Where nothing is sure of the norm, no space can make the relative bound finite.
    known = found.least_norm > 0
    norms = np.where(known, found.least_norm, found.norm)
    norms = np.where(norms > 0, norms, np.where(found.error > 0, found.error, 1.0))
    bounds = np.maximum(found.error / norms, known * (1 - 1 / (1 + found.relative) - 1e-15))
    return Assessment(
        coordinates, bounds, found.slack / samples.stability / norms, norms, found.relative
    )


def directions(
    system: ReducedSystem, weights: np.ndarray, bounds: np.ndarray, tol: float, most: int
) -> np.ndarray:
    """The leading directions of the residuals with the generators' ``weights`` (n, columns), each
    scaled to its bound. Returns the weights (at most ``most``, columns) of unit residuals."""
    weights = real_rows(weights)
    residuals = weights @ system.residual_factor
    norms = row_norms(residuals, len(bounds))
    scales = np.resize(np.minimum(bounds, 1.0) / np.where(norms > 0, norms, 1), (len(weights), 1))
    left, singular, _ = thin_svd(residuals * scales)
    # Worth adding: not far below the first, and enough to hold some sample above tol.
    useful = (singular > 0.1 * singular[0]) & (abs(left).max(axis=0) * singular > tol / 2)
    useful[0] = True
    return (left[:, useful] / (singular[useful] + 1e-300))[:, :most].T @ (weights * scales)


def weighted_pod(
    found: Assessment, weights: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted POD of the solutions: a rotation (K, K) of the basis, and singular values."""
    scaled = real_rows(found.coordinates * (weights / found.norms)[:, None])
    size = scaled.shape[1]
    triangle = np.linalg.qr(np.vstack([scaled, np.zeros((size, size))]), mode="r")
    _, singular, vectors = thin_svd(triangle)
    return vectors.T, singular / np.sqrt(len(found))


class Compressed(NamedTuple):
    """POD ``modes`` (K, k), ``singular`` values, and the ``system`` and ``boundary`` on them."""

    modes: np.ndarray
    singular: np.ndarray
    system: ReducedSystem
    boundary: ExtensionNorms


def compressed(
    system: ReducedSystem,
    boundary: ExtensionNorms,
    samples: Samples,
    found: Assessment,
    tol: float,
    least: int,
) -> Compressed:
    """The fewest POD modes that meet ``tol`` at ``samples``, but at least ``least``.

    The solutions ``found`` may come from smaller spaces, whose errors blur the last modes. So where
    most modes can go, the samples are solved again in a few more than they need, for a new POD.
    """
    weights = _emphasis(system, samples) if len(system.defects) > MANY_RESIDUAL_TERMS else 1.0

    def known(rotation: np.ndarray) -> np.ndarray | None:
        # Real solves run in lanes, and cost no more than the search would save.
        return found.coordinates @ rotation if np.iscomplexobj(found.coordinates) else None

    modes, singular = weighted_pod(found, weights)
    system, boundary = system.restrict(modes), boundary.restrict(modes)
    size = max(fewest_leading_vectors(system, boundary, samples, tol, known(modes)), least)
    if (more := size + size // 8 + 2) < 0.8 * system.size:
        system = system.leading(more)
        rotation, singular = weighted_pod(found := assess(system, boundary, samples), weights)
        modes = modes[:, :more] @ rotation
        system, boundary = system.restrict(rotation), boundary.restrict(rotation)
        size = max(fewest_leading_vectors(system, boundary, samples, tol, known(rotation)), least)
    size = min(size, system.size)
    return Compressed(modes[:, :size], singular[:size], system.leading(size), boundary)


def _emphasis(system: ReducedSystem, samples: Samples) -> np.ndarray:
    """Weights (n,) from one up, for samples whose bound exceeds their error more than others."""
    sizes = np.linalg.norm(system.operator_rows(system.residual_factor), axis=(1, 2))
    excess = (
        np.linalg.norm(samples.thetas[:, : system.term_count] * sizes, axis=1) / samples.stability
    )
    return np.sqrt(excess / excess.min())


def fewest_leading_vectors(
    system: ReducedSystem,
    boundary: ExtensionNorms,
    samples: Samples,
    tol: float,
    known: np.ndarray | None = None,
) -> int:
    """The fewest leading basis vectors that meet ``tol``, or do about as well as all of them.

    The bisection runs on a few samples. Those that its answer fails join them, and it goes on.
    If coordinates (n, K) are ``known``, a sample whose leading ones meet ``tol`` is not solved.
    """

    def bounds(size: int, rows: np.ndarray) -> np.ndarray:
        part = system.leading(size)
        if known is None:
            return assess(part, boundary, samples[rows]).bounds
        found = assess(part, boundary, samples[rows], known[rows, :size].copy()).bounds
        worst = np.argsort(-found)[: min(np.sum(found > tol), _SOLVED)]
        solved = assess(part, boundary, samples[rows[worst]]).bounds
        found *= np.max(solved / found[worst], initial=0) if len(worst) == _SOLVED else 1
        found[worst] = solved
        return found

    def limits(rows: np.ndarray) -> np.ndarray:
        reached = bounds(system.size, rows)
        return np.where(reached > tol, 1.2 * reached, tol)

    low, everyone = 0, np.arange(len(samples))
    # The first samples are corners, and the last have joined because they were hard.
    hard = np.unique(np.r_[everyone[:: len(samples) // 32 + 1], everyone[:16], everyone[-16:]])
    while True:
        high, allowed = system.size, limits(hard)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if (bounds(middle, hard) <= allowed).all() else (middle, high)
        if high == system.size:
            return high
        found = bounds(high, everyone)
        over = everyone[found > tol]
        excess = found[found > tol] / limits(over)
        if not (excess > 1).any():
            return high
        # Only those that come near can fail in a larger space.
        low, hard, everyone = high, over[np.argsort(-excess)[:32]], everyone[found > tol / 2]
