"""The check of a coercivity bound that the user has stated.

The statement must be positive at all samples, and not above some cheap Rayleigh quotients there. If
a factor fits, it is then proved at the centre, at the corners and at a few other samples. Between
these probes it is the user's word. The probes also become constraints, from which alone the bound
outside the box follows.

Where tests are dear, only the centre and the most suspect probes are proved. Ritz vectors then
improve the quotients, so that a statement which is far too large is refuted with no test.
"""

from collections.abc import Iterator

import numpy as np

from ....parameters.expressions import Expression, Program, number, times
from ...discrete.parallel import broadcast
from ..definiteness import is_at_least, least_eigenvalue
from ..result import StabilityResult
from ..stability_problem import StabilityProblem
from .constraint_search import CENTRE, ConstraintSearch
from .ritz_space import RitzSpace

# A sharp statement can be exceeded through rounding alone. So it is always lowered by so many
# distortions of the norm, but never by more than the largest reduction.
_DISTORTIONS = 10
_LARGEST_REDUCTION = 0.5
# The share by which a statement exceeds a Rayleigh quotient is trusted to so many decimals.
_EXCESS_DECIMALS = 12
_EXCESS_TOLERANCE = 1e-12

_CURE = "Correct it, or leave it out to have it computed."


def from_statement(problem: StabilityProblem) -> StabilityResult | None:
    """Return the user's stated bound, slightly lowered, or None if there is none. Collective.

    Raises:
        ValueError: If the statement is not positive, or is shown to be too large at a sample.
    """
    stated = problem.stated_coercivity
    if stated is None:
        return None
    search = ConstraintSearch(problem, problem.operator.terms)
    claims = _positive_claims(search, stated)
    excesses = _known_excesses(search, claims)
    reductions = _reductions(search)
    tests_left = search.economy.stated_test_count
    for sample in _probes(search, claims, excesses):
        may_test = tests_left > 0 or sample == CENTRE
        tests_left -= sample != CENTRE
        while _is_refuted(search, sample, claims, excesses, reductions[0], may_test):
            reductions.pop(0)
            if not reductions:
                raise _wrong_claim(search, sample, claims[sample])
        search.add_constraint(search.thetas[sample], claims[sample] * (1 - reductions[0]))
    return StabilityResult(search.bound(stated=times(number(1 - reductions[0]), stated)))


def _positive_claims(search: ConstraintSearch, stated: Expression) -> np.ndarray:
    """Return the statement's values (m,) at the samples, and refuse any that is not positive."""
    claims = Program.of([stated])(search.samples)[:, 0]
    is_valid = np.isfinite(claims) & (claims > 0)
    if not is_valid.all():
        sample = int(np.argmin(is_valid))
        raise ValueError(
            f"coercivity must be positive, but it is {claims[sample]:.6g} at "
            f"{search.box.describe(search.samples[sample])}. {_CURE}"
        )
    return claims


def _reductions(search: ConstraintSearch) -> list[float]:
    """Return the rising shares by which the statement may be lowered, to make it true."""
    least = _DISTORTIONS * search.product.distortion
    candidates = [least, *search.tuning.coercivity.stated_reductions]
    reductions = sorted(share for share in candidates if least <= share < _LARGEST_REDUCTION)
    return reductions or [_LARGEST_REDUCTION]


def _is_refuted(
    search: ConstraintSearch,
    sample: int,
    claims: np.ndarray,
    excesses: np.ndarray,
    reduction: float,
    may_test: bool,
) -> bool:
    """Return whether the claim at a sample fails even when lowered by the share ``reduction``.

    It fails by its known excess, or because a factor does not prove it. If no factor fits, or one
    ``may_test`` no more, it is taken at the user's word.
    """
    if excesses[sample] > reduction + _EXCESS_TOLERANCE:
        return True
    if not may_test:
        return False
    A = search.operator(search.thetas[sample])
    return is_at_least(search.product, A, claims[sample] * (1 - reduction)) is False


def _wrong_claim(search: ConstraintSearch, sample: int, claim: float) -> ValueError:
    """Return the error for a ``claim`` that is too large at a sample."""
    A = search.operator(search.thetas[sample])
    constant = least_eigenvalue(search.product, A, search.tuning.eigenvalues).value
    if constant:
        truth = f"true constant is about {constant:.3g}"
    else:
        truth = f"problem {search.describe_failure(sample)}"
    place = search.box.describe(search.samples[sample])
    return ValueError(f"coercivity is {claim:.6g} at {place}, but the {truth} there. {_CURE}")


def _probes(search: ConstraintSearch, claims: np.ndarray, excesses: np.ndarray) -> Iterator[int]:
    """Yield the samples at which to prove the ``claims``.

    The caller adds a constraint for each before it asks for the next.

    After the `_planned_probes` come the samples where the constraints fall furthest short of the
    claim. A sample whose claim already follows from the constraints is left out, but the centre
    never is.
    """
    comm = search.product.comm
    planned = broadcast(comm, _planned_probes(search, excesses))
    shortfalls = np.ones(len(claims))
    probed = []
    for turn in range(len(planned) + search.tuning.coercivity.further_stated_probes):
        is_planned = turn < len(planned)
        sample = broadcast(comm, planned[turn] if is_planned else int(np.argmax(shortfalls)))
        if broadcast(comm, shortfalls[sample] > 0 or (is_planned and sample == CENTRE)):
            yield sample
            probed.append(sample)
            shortfalls = (1 - search.bound_at_samples() / claims).round(5)
            shortfalls[probed] = 0


def _planned_probes(search: ConstraintSearch, excesses: np.ndarray) -> list[int]:
    """Return the most suspect sample, the centre, and the corners from the most suspect on."""
    box = search.box
    samples = search.samples
    suspicion = excesses.round(6)  # Ties must not be decided by the last digits.
    at_corners = np.flatnonzero(((samples == box.lower) | (samples == box.upper)).all(axis=1))
    _, first_occurrences = np.unique(samples[at_corners], axis=0, return_index=True)
    corners = at_corners[np.sort(first_occurrences)]
    corners = corners[np.argsort(-suspicion[corners], kind="stable")]
    corners = corners[: search.tuning.coercivity.max_stated_corners]
    return list(dict.fromkeys([int(np.argmax(suspicion)), CENTRE, *corners.tolist()]))


def _known_excesses(search: ConstraintSearch, claims: np.ndarray) -> np.ndarray:
    """Return the shares (m,) of the ``claims`` by which they exceed some Rayleigh quotients.

    The quotients are those of a smooth vector and of single dofs. Where solves are direct and
    tests are dear, Ritz vectors at the probes join them.
    """

    def excesses_over(quotients: np.ndarray) -> np.ndarray:
        upper_bounds = (search.thetas @ quotients.T).min(axis=1)
        return (1 - upper_bounds / claims).round(_EXCESS_DECIMALS)

    product = search.product
    smooth = search.rayleigh_quotients(product.smooth_vector())
    quotients = np.vstack([smooth, search.extreme_dof_quotients()])
    if product.solvers.is_direct and search.economy.are_tests_dear:
        probes = broadcast(product.comm, _planned_probes(search, excesses_over(quotients)))
        targets = search.thetas[probes[: search.tuning.coercivity.estimated_stated_probes]]
        space = RitzSpace(search)
        space.refine(targets, search.tuning.ritz.max_steps)
        quotients = np.vstack([quotients, *map(space.quotients, search.thetas[probes])])
    return broadcast(product.comm, excesses_over(quotients))
