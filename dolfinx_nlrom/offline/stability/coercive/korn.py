"""The pointwise comparison for a coefficient whose kernel the parameters move.

In mapped elasticity the kernel of the coefficient C_g(mu) on a region g is the rotations, which
turn with the map. So C_g(mu) is never above a multiple of the coefficient at another mu. It is
above a multiple of the slightly indefinite reference field

    N_g = t_g (C_g(nu) / trace(C_g(nu)) - delta I),

if the reference point nu is near mu. Here t_g is the trace at the centre of the box, and the part
delta I pays for the rotations. Korn's inequality says that the form of N is still definite for some
delta > 0, if Dirichlet data hold the body. That is proved with the matrices of the whole problem,
and so is the value with N >= value * B that `PointwiseBound` needs.

Reference fields are added until every sample is near enough to one. The search for the two
constants of a field takes four tests of definiteness or more. Where tests are dear, most fields try
the constants of the last search, which takes one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....common.progress import logger, progress_bar
from ....online.pointwise_bound import PointwiseBound
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.expressions import Program
from ...discrete.parallel import broadcast
from ..definiteness import SymmetricMatrix, is_at_least
from ..stability_problem import StabilityProblem
from ..tuning import KornTuning
from .gradient_part import GradientPart

# The seed of the fresh samples differs from that of the samples which were served first.
_FRESH_SEED = 4
# The search for a constant ends when its trials leave this range.
_LEAST_TRIAL = 1e-9
_LARGEST_TRIAL = 1e9


class _ReferenceField(NamedTuple):
    """A proved reference field. Matrices are lower triangles, shape (regions, t).

    Attributes:
        coefficient: N_g / t_g.
        centre: C_g / trace(C_g) at the reference point.
        value: A number with N >= value * B.
    """

    coefficient: np.ndarray
    centre: np.ndarray
    value: float


def compare(
    problem: StabilityProblem, gradient_part: GradientPart, B: SymmetricMatrix
) -> PointwiseBound | None:
    """Return the bound G(mu) >= l(mu) B from reference fields, or None if it fails. Collective.

    The samples of the ``gradient_part`` are served first. Then fresh ones are drawn and served,
    until a whole draw needs no further field.
    """
    tuning = problem.tuning.korn
    comm = problem.comm
    regions = _Regions(problem, gradient_part, B)
    samples = gradient_part.samples
    if not regions.has_positive_traces(samples):
        return None
    rng = np.random.default_rng(_FRESH_SEED)
    fields: list[_ReferenceField] = []
    coverage = np.zeros(len(samples))
    needed = tuning.coverage
    with progress_bar("coercivity", rank=comm.rank) as bar:
        while len(fields) < tuning.max_references:
            if len(fields) > 0 and broadcast(comm, coverage.min() >= needed):
                samples = sampling.draw(problem.box, tuning.fresh_sample_count, rng)
                coverage = regions.coverage(fields, samples)
                needed = tuning.coverage / tuning.fresh_leniency
                if broadcast(comm, coverage.min() >= needed):
                    logger.info("coercivity: %d anchors for Korn's inequality", len(fields))
                    return regions.bound(fields, np.array([field.value for field in fields]))
            is_unserved = coverage < needed
            sample = broadcast(comm, _next_sample(problem.box, samples, coverage, is_unserved))
            may_borrow = problem.economy.are_tests_dear and len(fields) % tuning.search_period > 0
            field = regions.prove_field(samples[sample], may_borrow)
            if field is None:
                return None
            fields.append(field)
            by_field = regions.coverage([field], samples[is_unserved])
            coverage[is_unserved] = np.maximum(coverage[is_unserved], by_field)
            bar.update()
    return None


def _next_sample(
    box: Box, samples: np.ndarray, coverage: np.ndarray, is_unserved: np.ndarray
) -> int:
    """Return the index of the next reference point: a badly served sample near the centre.

    Of the samples that need a field, the nearest to the centre serves the most others.
    """
    distances = abs((samples - box.centre) / (box.upper - box.lower)).max(axis=1)
    return int(np.argmin(np.where(is_unserved, coverage + distances, np.inf).round(6)))


class _Regions:
    """The regions on which the coefficient is constant and not zero, and the forms on them.

    The constructor and `prove_field` are collective. d is the number of entries of a gradient.
    """

    def __init__(
        self, problem: StabilityProblem, gradient_part: GradientPart, B: SymmetricMatrix
    ) -> None:
        self._product = problem.product
        self._tuning = problem.tuning.korn
        self._table = gradient_part.table
        self._B = B
        self._thetas = Program.of(gradient_part.thetas)
        central_traces = np.trace(gradient_part.central.matrices, axis1=1, axis2=2)
        self._is_used = central_traces > 0
        self._traces = central_traces[self._is_used, None, None]
        self._means = self._table.means[self._is_used]
        self._entries = gradient_part.entries_program(
            self._means / self._traces[:, None], np.zeros(self._means.shape[:2])
        )
        self._identity = np.eye(self._means.shape[-1])
        self._gradient_form = self._form(self._identity)
        # Nearly the largest delta for which the form of N is definite, and the value of N.
        self._korn_constant = self._tuning.first_korn_constant
        self._value = self._tuning.first_value

    def has_positive_traces(self, samples: np.ndarray) -> bool:
        """Return whether each region's coefficient is either always zero, or has a positive trace
        at all ``samples``."""
        if self._table.means[~self._is_used].any():
            return False
        return bool((np.trace(self._coefficients(samples), axis1=2, axis2=3) > 0).all())

    def prove_field(self, point: np.ndarray, may_borrow: bool) -> _ReferenceField | None:
        """Prove the reference field at the ``point`` (S,), or return None if that fails.

        If it ``may_borrow`` the constants of the last search, one test tries those first, with a
        lower value for safety.
        """
        tuning = self._tuning
        normalised = self._normalised_coefficients(point[None])[0][0]
        A = self._form(normalised)
        value = tuning.borrowed_share * self._value
        if not (may_borrow and self._is_definite(self._reference_form(A), value, self._B)):
            value = self._search_constants(A)
        if not value:
            return None
        delta = tuning.reach * self._korn_constant
        rows, columns = np.tril_indices(len(self._identity))
        return _ReferenceField(
            coefficient=(normalised - delta * self._identity)[:, rows, columns],
            centre=normalised[:, rows, columns],
            value=value,
        )

    def _search_constants(self, A: SymmetricMatrix) -> float:
        """Search for the Korn constant of A and for the value of its field, and return that value,
        or zero. The results of the last search are the guesses."""
        self._korn_constant = self._largest_multiple(A, self._gradient_form, self._korn_constant)
        if not self._korn_constant:
            return 0.0
        self._value = self._largest_multiple(self._reference_form(A), self._B, self._value)
        return self._value

    def _reference_form(self, A: SymmetricMatrix) -> SymmetricMatrix:
        """Return the form of N, for the form A of the normalised coefficient."""
        return A.minus(self._tuning.reach * self._korn_constant, self._gradient_form)

    def bound(self, fields: list[_ReferenceField], values: np.ndarray) -> PointwiseBound:
        """Return the bound from these ``fields``, if they have these ``values``."""
        return PointwiseBound(
            entries=self._entries,
            references=np.array([field.coefficient for field in fields]),
            centres=np.array([field.centre for field in fields]),
            values=values,
        )

    def coverage(self, fields: list[_ReferenceField], samples: np.ndarray) -> np.ndarray:
        """Return how well the ``fields`` serve each of the ``samples`` (m, S), shape (m,).

        That is the multiple which they give, as a share of what a field at the sample itself would.
        """
        multiples, _ = self.bound(fields, np.ones(len(fields)))(samples)
        return multiples / self._normalised_coefficients(samples)[1]

    def _coefficients(self, samples: np.ndarray) -> np.ndarray:
        """Return C_g at the ``samples`` (m, S), shape (m, regions, d, d)."""
        return np.tensordot(self._thetas(samples), self._means, (1, 1))

    def _normalised_coefficients(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return C_g / trace(C_g) at the ``samples``, and the least trace(C_g) / t_g at each."""
        relative = self._coefficients(samples) / self._traces
        traces = np.trace(relative, axis1=2, axis2=3)
        return relative / traces[..., None, None], traces.min(axis=1)

    def _form(self, coefficients: np.ndarray) -> SymmetricMatrix:
        """Assemble the form whose coefficient is t_g times ``coefficients`` (regions, d, d)."""
        on_all_kinds = np.zeros((len(self._is_used), *coefficients.shape[-2:]))
        on_all_kinds[self._is_used] = self._traces * coefficients
        matrix = self._table.form.matrix(on_all_kinds)
        return SymmetricMatrix(matrix, self._product.majorant(matrix))

    def _largest_multiple(self, A: SymmetricMatrix, other: SymmetricMatrix, guess: float) -> float:
        """Return nearly the largest c for which A - c ``other`` is proved definite, or zero."""
        return largest_passing(lambda c: self._is_definite(A, c, other), guess, self._tuning)

    def _is_definite(self, A: SymmetricMatrix, c: float, other: SymmetricMatrix) -> bool:
        """Return whether A - c ``other`` is proved definite."""
        return bool(is_at_least(self._product, A.minus(c, other), 0.0, may_solve=True))


def largest_passing(passes: Callable[[float], bool], guess: float, tuning: KornTuning) -> float:
    """Return a number that ``passes`` while ``tuning.resolution`` times it does not, or zero.

    The trials move away from the ``guess`` in growing strides until one has passed and one has
    failed. Then they bisect on the log scale.

    Example:
        >>> 5 / 1.3 <= float(largest_passing(lambda c: c <= 5, 0.02, KornTuning())) <= 5
        True
    """
    passed = 0.0
    failed = np.inf
    trial = guess
    stride = tuning.first_stride
    while failed > tuning.resolution * passed and _LEAST_TRIAL < trial < _LARGEST_TRIAL:
        if passes(trial):
            passed = trial
        else:
            failed = trial
        if not passed:
            trial = failed / stride
        elif failed == np.inf:
            trial = passed * stride
        else:
            trial = np.sqrt(passed * failed)
        stride **= 2
    return passed
