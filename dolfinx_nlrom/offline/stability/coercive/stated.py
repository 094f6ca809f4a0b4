"""The check of a coercivity bound that the user has stated.

The statement must be positive at all samples, and not above some cheap Rayleigh quotients there. If
a factor fits, it is then proved at the centre, at the corners and at a few other samples. Between
these probes it is the user's word. The probes also become constraints, from which alone the bound
outside the box follows.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ....parameters.expressions import Expression, Program, number, times
from ...discrete.parallel import allgather, broadcast
from ..definiteness import SymmetricMatrix, is_at_least, least_eigenvalue
from ..result import StabilityResult
from ..stability_problem import StabilityProblem
from .constraint_search import CENTRE, ConstraintSearch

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
    # Where this is positive, the claim is known to be too large by that share of itself.
    excesses = (1 - _cheap_upper_bounds(search) / claims).round(_EXCESS_DECIMALS)
    reductions = _reductions(search)
    for sample in _probes(search, claims, excesses):
        A = search.operator_at(sample)
        while _is_refuted(search, A, claims[sample], excesses[sample], reductions[0]):
            reductions.pop(0)
            if not reductions:
                raise _wrong_claim(search, sample, A, claims[sample])
        search.add_constraint(sample, claims[sample] * (1 - reductions[0]))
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
    search: ConstraintSearch, A: SymmetricMatrix, claim: float, excess: float, reduction: float
) -> bool:
    """Return whether the ``claim`` for A fails even when it is lowered by the share ``reduction``.

    It fails by its known ``excess``, or because a factor does not prove it. If no factor fits, it
    is taken at the user's word.
    """
    if excess > reduction + _EXCESS_TOLERANCE:
        return True
    return is_at_least(search.product, A, claim * (1 - reduction)) is False


def _wrong_claim(
    search: ConstraintSearch, sample: int, A: SymmetricMatrix, claim: float
) -> ValueError:
    """Return the error for a ``claim`` that is too large for the operator A at a sample."""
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


def _cheap_upper_bounds(search: ConstraintSearch) -> np.ndarray:
    """Return upper bounds (m,) of the coercivity constant at the samples, with no eigensolver.

    They are the least Rayleigh quotient of a smooth vector, and of the single dofs at which the
    diagonal of some part is largest or least beside that of the inner product.
    """
    product = search.product
    diagonal = product.matrix.diagonal()
    quotients = [search.rayleigh_quotients(product.smooth_vector())]
    # Column i has the quotients of all parts for the unit vector of dof i.
    of_dofs = np.array([part.scale * part.matrix.diagonal() / diagonal for part in search.parts])
    for scores in (*of_dofs, *-of_dofs):
        best_here = [(scores.max(), of_dofs[:, scores.argmax()])] if len(scores) else []
        best_of_ranks = itertools.chain(*allgather(product.comm, best_here))
        _, of_best_dof = max(best_of_ranks, key=lambda candidate: candidate[0])
        quotients.append(of_best_dof)
    return (search.thetas @ np.transpose(quotients)).min(axis=1)
