"""Orders a reduced space by importance, and cuts it to the size that a tolerance needs.

All of this works on coordinates, and touches nothing of the size of the mesh. The order comes
from a proper orthogonal decomposition (POD) of the reduced solutions at the samples.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.svd import thin_svd
from ..online.extension_norms import ExtensionNorms
from ..online.reduced_system import ReducedSystem, real_rows
from .assessment import Assessment, assess
from .samples import Samples

# The POD is taken a second time if the first one shows that this share of the modes suffices. A
# transient's singular values fall so slowly that a blurred POD keeps an eighth too many modes.
_SECOND_POD_SHARE = 0.8
_SECOND_POD_SHARE_AT_FREQUENCIES = 0.95
# A sample that even the whole space fails may have a bound that is worse by this factor.
_ALLOWED_WORSENING = 1.2
# The bisection for a size runs on about this many samples at a time.
_BISECTED_SAMPLES = 32
# The bisection finds a size to within one part in so many.
_SIZE_RESOLUTION = 150
# Of the samples whose truncated coordinates fail, this many are solved in the smaller space.
_SOLVED_SAMPLES = 16
# Up to this size, a real solve costs little more than its residual does.
_MAX_QUICK_SIZE = 150


class CompressedSpace(NamedTuple):
    """The k leading POD modes of a space of K vectors.

    Attributes:
        modes: The modes in the old basis, as orthonormal columns of shape (K, k).
        singular_values: Their singular values, shape (k,).
        system: The equation on the modes.
        extension_norms: The Dirichlet extensions beside the modes.
    """

    modes: np.ndarray
    singular_values: np.ndarray
    system: ReducedSystem
    extension_norms: ExtensionNorms

    def with_signs(self, signs: np.ndarray) -> "CompressedSpace":
        """Return the space with each mode multiplied by its entry of ``signs`` (k,)."""
        system = self.system
        of_rows = np.append(np.ones(system.load_count), np.tile(signs, system.term_count))[:, None]
        coordinates = self.extension_norms.coordinates.copy()
        coordinates[:, : len(signs)] *= signs
        return CompressedSpace(
            modes=self.modes * signs,
            singular_values=self.singular_values,
            system=replace(
                system,
                galerkin=of_rows * system.galerkin * signs,
                residual_factor=of_rows * system.residual_factor,
            ),
            extension_norms=replace(self.extension_norms, coordinates=coordinates),
        )


def weighted_pod(
    assessment: Assessment, weights: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The POD of the assessed solutions, each divided by its norm and multiplied by its weight.

    Returns:
        The modes as the columns of a rotation (K, K) of the basis, and the singular values (K,)
        as root mean squares over the samples.
    """
    scaled = real_rows(assessment.coordinates * (weights / assessment.norms)[:, None])
    size = scaled.shape[1]
    # The rows of zeros give a full set of modes, even from fewer samples than vectors.
    triangle = np.linalg.qr(np.vstack([scaled, np.zeros((size, size))]), mode="r")
    _, singular_values, right_vectors = thin_svd(triangle)
    return right_vectors.T, singular_values / np.sqrt(len(assessment))


def effectivity_weights(system: ReducedSystem, samples: Samples) -> np.ndarray:
    """POD weights (n,) from one up, which favour samples whose bound far exceeds their error.

    That excess is about the size of the operator over its stability bound.
    """
    term_sizes = np.linalg.norm(system.operator_rows(system.residual_factor), axis=(1, 2))
    operator_sizes = np.linalg.norm(samples.thetas[:, : system.term_count] * term_sizes, axis=1)
    excess = operator_sizes / samples.stability
    return excess / excess.min()


def compress(
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    samples: Samples,
    assessment: Assessment,
    tol: float,
    *,
    min_size: int = 1,
    weights: np.ndarray | float = 1.0,
    limits: np.ndarray | None = None,
) -> CompressedSpace:
    """Find the fewest POD modes with which every sample meets ``tol``.

    The assessed solutions may come from smaller spaces, whose errors blur the last modes. So where
    most modes can go, the samples are solved again in a few more modes than they need, and the POD
    is taken anew.

    Args:
        system: The equation on the whole space.
        extension_norms: The Dirichlet extensions beside that space.
        samples: The samples to serve.
        assessment: Their solutions.
        tol: The largest value of `Assessment.bounds` to allow.
        min_size: At least this many modes are kept, if the space has as many.
        weights: The weight of each sample in the POD.
        limits: As for `fewest_leading_vectors`.
    """

    def rotated(
        system: ReducedSystem, extension_norms: ExtensionNorms, assessment: Assessment
    ) -> tuple[CompressedSpace, int]:
        """All modes of the space, and how many of them are needed."""
        modes, singular_values = weighted_pod(assessment, weights)
        system, extension_norms = system.restrict(modes), extension_norms.restrict(modes)
        # Known coordinates spare the search most of its solves. That pays unless these are real
        # and small, and so run quickly in SIMD.
        are_slow = np.iscomplexobj(assessment.coordinates) or system.size > _MAX_QUICK_SIZE
        known = assessment.coordinates @ modes if are_slow else None
        needed = fewest_leading_vectors(system, extension_norms, samples, tol, known, limits)
        space = CompressedSpace(modes, singular_values, system, extension_norms)
        return space, max(needed, min_size)

    space, size = rotated(system, extension_norms, assessment)
    generous_size = size + size // 8 + 2
    is_complex = np.iscomplexobj(assessment.coordinates)
    share = _SECOND_POD_SHARE_AT_FREQUENCIES if is_complex else _SECOND_POD_SHARE
    if generous_size < share * system.size:
        leading_system, first_modes = space.system.leading(generous_size), space.modes
        assessment = assess(leading_system, space.extension_norms, samples)
        space, size = rotated(leading_system, space.extension_norms, assessment)
        space = space._replace(modes=first_modes[:, :generous_size] @ space.modes)
    size = min(size, space.system.size)
    return CompressedSpace(
        modes=space.modes[:, :size],
        singular_values=space.singular_values[:size],
        system=space.system.leading(size),
        extension_norms=space.extension_norms,
    )


def extend_for_samples(
    compressed: CompressedSpace,
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    samples: Samples,
    assessment: Assessment,
    tol: float,
) -> CompressedSpace:
    """Append to the ``compressed`` modes the fewest vectors with which ``samples`` meet ``tol``.

    The vectors are the POD modes of what the solutions in ``assessment`` have outside the old
    modes, and count as just as important as the last of those. ``system`` and ``extension_norms``
    are those of the whole space, which may have grown since it was compressed.
    """
    old_size, size = compressed.modes.shape
    modes = np.vstack([compressed.modes, np.zeros((system.size - old_size, size))])
    weights = effectivity_weights(system, samples) / assessment.norms
    solutions = real_rows(assessment.coordinates * weights[:, None])
    directions = thin_svd(solutions - solutions @ modes @ modes.T)[2]
    modes = np.hstack([modes, np.linalg.qr(np.hstack([modes, directions.T]))[0][:, size:]])

    system, extension_norms = system.restrict(modes), extension_norms.restrict(modes)
    search = _SizeSearch(system, extension_norms, samples, tol, known=None, limits=None)
    new_size = search.bisect(np.arange(len(samples)), too_small=size)
    return CompressedSpace(
        modes=modes[:, :new_size],
        singular_values=np.pad(compressed.singular_values, (0, new_size - size), "edge"),
        system=system.leading(new_size),
        extension_norms=extension_norms,
    )


def fewest_leading_vectors(
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    samples: Samples,
    tol: float,
    known: np.ndarray | None = None,
    limits: np.ndarray | None = None,
) -> int:
    """Count the leading basis vectors that meet ``tol``, or do about as well as all of them.

    The size is found by bisection on a few samples, and then checked on all. The worst of those
    that fail take the place of the few, and the bisection goes on from there.

    Args:
        system: The equation on a basis that is ordered by importance.
        extension_norms: The Dirichlet extensions beside that basis.
        samples: The n samples to serve.
        tol: The largest value of `Assessment.bounds` to allow.
        known: The solutions (n, K) in the whole basis. If they are given, a sample whose leading
            coordinates already meet ``tol`` is not solved again.
        limits: The bound (n,) to allow at each sample, which is at least ``tol``. By default it
            is found by solving in the whole basis.
    """
    search = _SizeSearch(system, extension_norms, samples, tol, known, limits)
    candidates = np.arange(len(samples))
    # The first samples are corners, and the last have joined because they were hard.
    evenly = candidates[:: len(samples) // _BISECTED_SAMPLES + 1]
    hard = np.unique(np.r_[evenly, candidates[:16], candidates[-16:]])
    size = 0
    while True:
        size = search.bisect(hard, too_small=size)
        if size == system.size:
            return size
        bounds = search.bounds(size, candidates)
        above_tol = candidates[bounds > tol]
        excess = bounds[bounds > tol] / search.allowed_bounds(above_tol)
        if not (excess > 1).any():
            return size
        hard = above_tol[np.argsort(-excess)[:_BISECTED_SAMPLES]]
        # Only the samples that come near the tolerance can fail in a larger space.
        candidates = candidates[bounds > tol / 2]


@dataclass(frozen=True, eq=False)
class _SizeSearch:
    """The arguments of `fewest_leading_vectors`. Its methods take the ``rows`` of some samples."""

    system: ReducedSystem
    extension_norms: ExtensionNorms
    samples: Samples
    tol: float
    known: np.ndarray | None
    limits: np.ndarray | None

    def bounds(self, size: int, rows: np.ndarray) -> np.ndarray:
        """The `Assessment.bounds` of these samples with the first ``size`` vectors.

        With known coordinates it is an estimate: only the worst samples are solved, and the others
        are taken to gain as little from a solve as any of those did.
        """
        system = self.system.leading(size)
        if self.known is None:
            return assess(system, self.extension_norms, self.samples[rows]).bounds
        truncated = self.known[rows, :size].copy()
        bounds = assess(system, self.extension_norms, self.samples[rows], truncated).bounds
        worst = np.argsort(-bounds)[: min(np.sum(bounds > self.tol), _SOLVED_SAMPLES)]
        solved_bounds = assess(system, self.extension_norms, self.samples[rows[worst]]).bounds
        if len(worst) == _SOLVED_SAMPLES:
            bounds *= np.max(solved_bounds / bounds[worst])
        bounds[worst] = solved_bounds
        return bounds

    def allowed_bounds(self, rows: np.ndarray) -> np.ndarray:
        """The tolerance, or a little more than the whole basis reaches where that misses it."""
        if self.limits is not None:
            return self.limits[rows]
        best = self.bounds(self.system.size, rows)
        return np.where(best > self.tol, _ALLOWED_WORSENING * best, self.tol)

    def bisect(self, rows: np.ndarray, too_small: int) -> int:
        """The least size above ``too_small`` at which these samples have their allowed bounds."""
        large_enough, allowed = self.system.size, self.allowed_bounds(rows)
        while large_enough - too_small > 1 + large_enough // _SIZE_RESOLUTION:
            middle = (too_small + large_enough) // 2
            if (self.bounds(middle, rows) <= allowed).all():
                large_enough = middle
            else:
                too_small = middle
        return large_enough
