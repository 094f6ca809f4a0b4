"""A coercivity bound that needs no statement from the user.

The `COERCIVITY_METHODS` are tried in their order, from the cheapest. The result holds for every
parameter value, in the box or not. They are given the operator of a stationary problem, the a and
the a + s m of a transient (`shifted.py`), and its mass in the mass's own norm (`mass_bounds.py`).

A new method is a `CoercivityMethod` in a file of this folder, and an entry in that list.
`result.py` lists its duties. The rotated operator of `inf_sup/rotation.py` has no forms to read,
and so gets min-theta and the successive constraints only.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ....online.stability_bound import StabilityBound
from ....parameters import sampling
from ....parameters.expressions import Expression, Program
from ...affine.terms import AffineTerm
from ...discrete.matrix import Matrix
from ...discrete.parallel import agreed, broadcast, global_any, global_sum
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import SolverError
from .. import advice
from ..definiteness import SymmetricMatrix, semidefinite_bound
from ..result import NoCoercivityBound, StabilityResult
from ..stability_problem import StabilityProblem
from . import min_theta, pointwise_comparison
from .constraint_search import ConstraintSearch
from .method_input import CoercivityInput, CoercivityMethod
from .successive_constraints import complete_search

# The smooth vector only has to show the sign of an energy, so a rough solve is enough.
_SMOOTH_VECTOR_RESIDUAL = 1e-4


def from_coercivity(problem: StabilityProblem) -> StabilityResult | None:
    """Return a computed coercivity bound of a stationary problem. Collective.

    If there is none, a problem with the user's norm is passed on to the inf-sup strategies. One
    with the default norm is refused, with the cause that can be shown.
    """
    if problem.has_user_norm:
        if not _fails_at_centre(problem):
            with suppress(NoCoercivityBound, SolverError), agreed(problem.comm):
                return with_notes(coercivity_bound(problem), problem.product)
        return None
    try:
        with agreed(problem.comm):
            return with_notes(coercivity_bound(problem), problem.product)
    except NoCoercivityBound as error:
        cure = advice.on_lost_coercivity(problem.product.dofs, problem.operator)
        raise NoCoercivityBound(error.verdict, error.where, cure) from None


def with_notes(bound: StabilityBound, product: InnerProduct) -> StabilityResult:
    """Return the result for a computed ``bound``, with a warning if it is an estimate.

    There is no such warning if the ``product`` itself is not proved definite, since a stated bound
    would not help then.
    """
    if bound.rigorous or product.risk >= 1:
        return StabilityResult(bound)
    note = (
        "The coercivity bound is an estimate, because no factor fits and CG could not prove "
        "it. Solutions will not be certified unless you state `coercivity`."
    )
    return StabilityResult(bound, [note])


def _by_min_theta(given: CoercivityInput) -> StabilityBound | None:
    """Return the min-theta bound if its conditions hold, with more constraints if it is weak."""
    if not min_theta.keeps_signs(given.search):
        return None
    _mark_semidefinite_by_table(given)
    if not min_theta.prove_conditions(given.search, stop_early=True):
        return None
    return complete_search(given.search, True, given.subject)


def _by_pointwise_comparison(given: CoercivityInput) -> StabilityBound | None:
    """Return the bound of the pointwise comparison, if it is positive at all samples."""
    problem = given.problem
    samples = given.search.samples
    if not given.can_tabulate:
        return None
    lowered = pointwise_comparison.lowered_operator(problem, samples)
    if lowered is None:
        return None
    search = ConstraintSearch(problem, lowered.terms + given.stand_ins, lowered.pointwise)
    # The lowered operator may be indefinite, and CG then fails on it.
    with suppress(NoCoercivityBound, SolverError), agreed(problem.comm):
        bound = complete_search(search, min_theta.prove_conditions(search), given.subject)
        # An estimate is not accepted while the next method could still give a proof.
        is_acceptable = bound.rigorous or not given.search.is_rigorous
        if is_acceptable and broadcast(problem.comm, bound.evaluate(samples).is_proved.all()):
            return bound
    return None


def _by_successive_constraints(given: CoercivityInput) -> StabilityBound:
    """Return the bound of the successive constraint method, on as few terms as possible."""
    operator = given.problem.operator
    search = given.search
    if len(operator.merged_terms) < len(operator.split_terms):
        search.release()  # No method comes after this one.
        search = ConstraintSearch(given.problem, operator.merged_terms + given.stand_ins)
    elif not min_theta.keeps_signs(search):  # Otherwise min-theta has consulted the table.
        _mark_semidefinite_by_table(given)
    return complete_search(search, min_theta.prove_conditions(search), given.subject)


def _mark_semidefinite_by_table(given: CoercivityInput) -> None:
    """Mark the parts that the table of coefficients proves semidefinite, if that is cheaper.

    The other proofs are a factor on the rows in which a part acts or, where none fits, its element
    matrices, which take far longer than the table.
    """
    problem, search = given.problem, given.search
    terms = problem.operator.split_terms
    known = problem.earlier_proofs.semidefinite
    for part, term in zip(search.parts, terms):
        part.is_semidefinite |= term.form.free in known
    unproved = [p for p in range(len(terms)) if min_theta.needs_proof(search, p)]
    if not (given.can_tabulate and unproved):
        return
    if problem.product.solvers.factor_fits:
        rows = global_sum(problem.comm, [np.count_nonzero(search.parts[p].sizes) for p in unproved])
        if not problem.economy.is_table_cheaper(rows / problem.product.matrix.size):
            return
    marked = pointwise_comparison.with_semidefinite_marked(
        [terms[p] for p in unproved], problem.self_check, problem.tuning.pointwise
    )
    for p, term in zip(unproved, marked):
        if term.is_semidefinite:
            search.parts[p].is_semidefinite = True
            known.add(term.form.free)


# Min-theta keeps every problem that meets its conditions. The last method returns a bound or raises
# `NoCoercivityBound`, so nothing after it would be called.
COERCIVITY_METHODS: tuple[CoercivityMethod, ...] = (
    _by_min_theta,
    _by_pointwise_comparison,
    _by_successive_constraints,
)


def coercivity_bound(
    problem: StabilityProblem, methods: Sequence[CoercivityMethod] = COERCIVITY_METHODS
) -> StabilityBound:
    """Return a lower bound of the coercivity constant of the problem's operator. Collective.

    The first of the ``methods`` that applies gives it.

    An interpolant has many terms that change sign. So its *minorant* is tried in its place first,
    where it has one. That is a single semidefinite term whose energy is at most that of the
    interpolated term: see `Interpolant.minorant`. It is not the inner product's diagonal minorant.

    Raises:
        NoCoercivityBound: If the operator has no positive lower bound at some sample.
    """
    operator = problem.operator
    minorants = _terms_below_interpolants(problem)
    interpolant_terms = operator.terms[len(operator.merged_terms) :]
    if len(minorants) >= len(interpolant_terms):
        return _by_first_method(problem, minorants, methods)
    # A sum that lies below the operator may be indefinite where the operator is not.
    with suppress(NoCoercivityBound), agreed(problem.comm):
        return _by_first_method(problem, minorants, methods)
    del minorants  # Each holds an assembled matrix.
    return _by_first_method(problem, interpolant_terms, methods)


def _by_first_method(
    problem: StabilityProblem, stand_ins: list[AffineTerm], methods: Sequence[CoercivityMethod]
) -> StabilityBound:
    """Return the bound of the first method that applies, with ``stand_ins`` for interpolants."""
    operator = problem.operator
    product = problem.product
    # The table of coefficients reads the forms again, whose Functions may have changed since they
    # were assembled. Nor does it know complex coefficients.
    has_changed = global_any(problem.comm, not operator.is_unchanged)
    can_tabulate = not has_changed and not product.dofs.space.is_complex
    given = CoercivityInput(
        problem=problem,
        stand_ins=stand_ins,
        can_tabulate=can_tabulate,
        search=ConstraintSearch(problem, operator.split_terms + stand_ins),
        subject="The interpolated problem" if operator.non_affine else "The problem",
    )
    bounds = (method(given) for method in methods)
    return next(bound for bound in bounds if bound is not None)


def _terms_below_interpolants(problem: StabilityProblem) -> list[AffineTerm]:
    """Return for each interpolant its minorant if that is semidefinite, or else its own terms."""
    count = problem.tuning.coercivity.sign_sample_count
    samples = sampling.draw(problem.box, count, np.random.default_rng(0))
    terms = []
    for interpolant in problem.operator.interpolants:
        minorant = interpolant.minorant()
        if minorant is not None:
            theta, form = minorant
            if _is_semidefinite_term(problem.product, theta, form.free, samples):
                terms.append(AffineTerm(theta, form))
                continue
        terms += [AffineTerm(theta, form) for theta, form in interpolant.terms]
    return terms


def _is_semidefinite_term(
    product: InnerProduct, theta: Expression, matrix: Matrix, samples: np.ndarray
) -> bool:
    """Return whether ``theta`` times ``matrix`` is proved semidefinite at all the ``samples``."""
    # This is +1 or -1 if theta keeps its sign, where it is not zero.
    sign = float(np.unique(np.sign(Program.of([theta])(samples))).sum())
    if abs(sign) != 1:
        return False
    signed = matrix.symmetric_part() * sign
    A = SymmetricMatrix(signed, product.majorant(signed))
    return semidefinite_bound(product, A, sources=[]) is not None


def _fails_at_centre(problem: StabilityProblem) -> bool:
    """Return whether a dof or a smooth vector shows cheaply that the operator is not coercive."""
    comm = problem.comm
    matrices = [term.form.free for term in problem.operator.terms]
    thetas = problem.operator.thetas_at(problem.box.centre)[0]
    diagonal = thetas @ [matrix.diagonal() for matrix in matrices]
    if global_any(comm, diagonal <= 0):
        return True
    smooth = problem.product.smooth_vector(_SMOOTH_VECTOR_RESIDUAL)
    energies = global_sum(comm, [np.sum(smooth * (matrix @ smooth)) for matrix in matrices])
    return bool(broadcast(comm, thetas @ energies < 0))
