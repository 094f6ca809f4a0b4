"""The pointwise comparison for a coefficient whose kernel no parameter moves.

On each kind of cell, let R be the inverse root of the coefficient at the centre, on its range. Then
G(mu) >= l B holds if every R C(mu) R is at least l times the identity. A query cannot afford an
eigenvalue problem for each kind of cell. So the kinds are put in a few groups, and each group is
represented by a centre and a radius for each term.

All of this is serial, and works on the table alone. P is the number of terms.
"""

from typing import NamedTuple

import numpy as np

from ....common.progress import logger
from ....online.pointwise_bound import PointwiseBound
from ..tuning import PointwiseTuning
from .gradient_part import GradientPart

# If all matrices are this near to multiples of the identity, numbers take their place.
_ISOTROPY_TOLERANCE = 1e-9
# R comes from eigenvalues that are right to 1e-5. This covers their error.
_ROOT_ERROR = 2e-5
# Coefficients that differ by less than this are not told apart by a cut.
_CUT_TOLERANCE = 1e-9


class _Enclosures(NamedTuple):
    """Balls around the coefficients of the terms, for each of some sets of mesh cells.

    For a single set, the first axis of both arrays is left out.

    Attributes:
        centres: Symmetric matrices, shape (sets, P, r, r).
        radii: Each coefficient is within this of its centre in the spectral norm, shape (sets, P).
    """

    centres: np.ndarray
    radii: np.ndarray

    def joined(self, sets: np.ndarray) -> "_Enclosures":
        """Return the enclosure of a single set: the union of the ``sets`` with these indices."""
        centres = self.centres[sets]
        centre = (centres.min(axis=0) + centres.max(axis=0)) / 2
        distances = np.linalg.norm(centres - centre, axis=(2, 3))
        return _Enclosures(centre, (distances + self.radii[sets]).max(axis=0))

    def least_eigenvalues(self, thetas: np.ndarray) -> np.ndarray:
        """Bound the spectrum of the sum from below at ``thetas`` (m, P). Returns (m, sets)."""
        matrices = np.tensordot(thetas, self.centres, (1, -3))
        is_scalar = self.centres.shape[-1] == 1
        least = matrices[..., 0, 0] if is_scalar else np.linalg.eigvalsh(matrices)[..., 0]
        return least - abs(thetas) @ self.radii.T


def compare(gradient_part: GradientPart, tuning: PointwiseTuning) -> PointwiseBound | None:
    """Return the bound G(mu) >= l(mu) B from groups of mesh cells, or None if B is zero."""
    kinds = _relative_to_centre(gradient_part)
    if kinds is None:
        return None
    groups = _group(kinds, gradient_part.theta_values, tuning)
    logger.info("coercivity: %d groups of cells", len(groups.centres))
    # The only reference field is B's own coefficient, which has become the identity.
    order = groups.centres.shape[-1]
    identities = np.tile(np.eye(order)[np.tril_indices(order)], (1, len(groups.centres), 1))
    return PointwiseBound(
        entries=gradient_part.entries_program(groups.centres, groups.radii),
        references=identities,
        centres=identities,
        values=np.ones(1),
    )


def _relative_to_centre(gradient_part: GradientPart) -> _Enclosures | None:
    """Enclose R C_p R on each kind of cell where B's coefficient is not zero, if there is one.

    R is scaled down a little, so that it makes B's own coefficient at most the identity.
    """
    table = gradient_part.table
    central = gradient_part.central
    thetas = gradient_part.theta_values
    is_kernel = central.is_kernel
    scales = np.where(is_kernel, 0, 1 / np.sqrt(np.where(is_kernel, 1, central.eigenvalues)))
    is_used = scales.any(axis=1)
    if not is_used.any():
        return None
    scales = scales[is_used]
    modes = central.eigenvectors[is_used]
    means = _congruent(table.means[is_used], (modes * scales[:, None]) @ modes.mT)
    radii = table.radii[is_used] * scales.max(axis=1)[:, None] ** 2

    # On the kernel any value will do. The mean eigenvalue is never the least.
    ranks = (scales > 0).sum(axis=1)
    averages = (np.trace(means, axis1=2, axis2=3) / ranks[:, None])[..., None, None]
    kernel_projectors = (modes * (scales == 0)[:, None]) @ modes.mT
    means += averages * kernel_projectors[:, None]

    anisotropies = np.linalg.norm(means - averages * np.eye(scales.shape[1]), axis=(2, 3))
    if (anisotropies @ abs(thetas).max(axis=0)).max() < _ISOTROPY_TOLERANCE:
        means = averages
        radii = radii + anisotropies

    # B's own coefficient is at most the identity times this.
    ceilings = (1 + _ROOT_ERROR + radii @ abs(thetas[0]))[:, None]
    return _Enclosures(means / ceilings[..., None, None], radii / ceilings)


def _congruent(matrices: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return R C R for the symmetric ``matrices`` C (kinds, P, d, d) and ``roots`` R (kinds, d, d).

    The P matrices of a kind are stacked, since a product of tiny matrices is mostly overhead.
    """
    stacked_shape = (len(matrices), -1, matrices.shape[-1])
    halves = (matrices.reshape(stacked_shape) @ roots).reshape(matrices.shape)
    return (halves.mT.reshape(stacked_shape) @ roots).reshape(matrices.shape)


def _group(kinds: _Enclosures, thetas: np.ndarray, tuning: PointwiseTuning) -> _Enclosures:
    """Put the ``kinds`` of cells in a few groups that keep the bound at ``thetas`` (m, P) sharp.

    The group with the least sharp bound is cut in two, until all are sharp enough or the largest
    number of groups is reached.
    """
    kind_count = len(kinds.centres)
    if kind_count <= tuning.max_groups:
        return kinds
    judged_thetas = thetas[:: max(len(thetas) // tuning.judged_samples, 1)]
    stride = kind_count // tuning.judged_kinds + 1
    judged_kinds = _Enclosures(kinds.centres[::stride], kinds.radii[::stride])
    one_by_one = np.maximum(judged_kinds.least_eigenvalues(judged_thetas).min(axis=1), 1e-300)

    def sharpness(members: np.ndarray) -> float:
        """The least share of the bound of the cells one by one that this group keeps. It is at
        most zero if the group's bound is not positive at every sample."""
        group = kinds.joined(members)
        share = (group.least_eigenvalues(judged_thetas) / one_by_one).min()
        is_positive = (group.least_eigenvalues(thetas) > 0).all()
        return min(share, 1.0 if is_positive else 0.0)

    peaks = abs(thetas).max(axis=0)[:, None, None]
    groups = [np.arange(kind_count)]
    scores = [sharpness(groups[0])]
    while min(scores) < tuning.sharpness and len(groups) < tuning.max_groups:
        worst = int(np.argmin(np.round(scores, 6)))
        members = groups[worst]
        is_low = _lower_half(peaks * kinds.centres[members])
        if is_low.any():
            halves = [members[is_low], members[~is_low]]
            groups[worst : worst + 1] = halves
            scores[worst : worst + 1] = [sharpness(half) for half in halves]
        else:
            scores[worst] = 1  # Its members are all alike, so no cut can make it sharper.
    enclosures = [kinds.joined(members) for members in groups]
    return _Enclosures(
        centres=np.array([enclosure.centres for enclosure in enclosures]),
        radii=np.array([enclosure.radii for enclosure in enclosures]),
    )


def _lower_half(coefficients: np.ndarray) -> np.ndarray:
    """Mark the ``coefficients`` (kinds, P, r, r) that are low in the entry that varies most."""
    entries = coefficients.reshape(len(coefficients), -1)
    widest = entries[:, np.argmax(np.ptp(entries, axis=0).round(9))]
    return widest < (widest.min() + widest.max()) / 2 - _CUT_TOLERANCE
