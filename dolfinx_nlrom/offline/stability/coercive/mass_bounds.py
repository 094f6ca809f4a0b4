"""The proof that the mass m of a transient is symmetric and definite.

The energy estimate needs both. The proof is a coercivity bound of m in its own norm at the centre
of the box, and a query is accepted where that bound is positive.
"""

from dataclasses import replace

import numpy as np

from ....online.stability_bound import StabilityBound, StabilityEvidence
from ....parameters.expressions import Program
from ....parameters.sampling import draw
from ...affine.terms import AffineSum
from ...discrete.matrix import SYMMETRY_TOLERANCE, Matrix
from ...discrete.parallel import agreed
from ...solvers.choice import SolverFactory
from ...solvers.inner_product import InnerProduct
from ...solvers.krylov import KrylovSolver
from ...solvers.linear_solver import SolverError
from .. import advice
from ..result import NoCoercivityBound
from ..stability_problem import StabilityProblem
from .computed import coercivity_bound

# The largest modulus of a theta is taken over so many parameter values, corners first.
_PEAK_SAMPLES = 64


def asymmetry_of_mass(mass: AffineSum) -> float:
    """Return the largest share of a row of the ``mass`` that is not symmetric. Collective.

    A term whose weight changes sign is mostly rounding in some rows. So each term, at the peak of
    its theta, is held against the whole mass at the centre of the box.
    """
    central = _at_centre(mass)
    samples = draw(mass.box, _PEAK_SAMPLES, np.random.default_rng(0))
    peaks = abs(Program.of([term.theta for term in mass.merged_terms])(samples)).max(axis=0)
    shares = [central.asymmetry]
    for term, peak in zip(mass.merged_terms, peaks):
        matrix = term.form.free
        if not matrix.is_symmetric:
            share = (matrix - matrix.transpose()).size_relative_to(central)
            shares.append(peak * share if peak > 0 else np.inf)
    return float(np.max(shares))


def prove_mass_definite(
    problem: StabilityProblem, mass: AffineSum, asymmetry: float
) -> StabilityBound:
    """Return a bound that is positive where the ``mass`` is proved definite. Collective.

    Args:
        problem: The transient. Its operator only serves the advice that comes with a refusal.
        mass: The terms of m.
        asymmetry: The `asymmetry_of_mass`.

    Raises:
        ValueError: If the mass is not symmetric, or cannot be proved definite.
    """
    if not asymmetry <= SYMMETRY_TOLERANCE:
        raise _refusal(problem, mass, "m is not symmetric.")
    mass_norm = _norm_of_mass(problem, mass)
    # Any positive bound will do, so min-theta is not sharpened.
    tuning = replace(
        problem.tuning, coercivity=replace(problem.tuning.coercivity, min_theta_span=0)
    )
    of_mass = StabilityProblem(mass_norm, mass, problem.self_check, tuning)
    try:
        with agreed(problem.comm):
            bound = coercivity_bound(of_mass)
    except (NoCoercivityBound, SolverError) as error:
        where = error.where if isinstance(error, NoCoercivityBound) else "some parameter values"
        cause = advice.on_mass(problem.product.dofs, mass, problem.operator) or advice.MASS_CLASS
        raise ValueError(f"m cannot be proved definite at {where}. {cause}") from None
    if isinstance(mass_norm.solver, KrylovSolver):
        mass_norm.solver.release()
    return bound if mass_norm.risk < 1 else replace(bound, rests_on=StabilityEvidence.ESTIMATE)


def _at_centre(mass: AffineSum) -> Matrix:
    form = mass.assembled_at(mass.box.centre[0])
    assert form is not None  # A problem with a zero mass has been refused.
    return form.free


def _norm_of_mass(problem: StabilityProblem, mass: AffineSum) -> InnerProduct:
    """Return the mass at the centre of the box as an inner product, which proves it definite."""
    central = _at_centre(mass)
    given = problem.product.solvers
    solvers = SolverFactory(
        given.dofs, central, given.options, given.tuning, analyses=given.analyses
    )
    try:
        with agreed(problem.comm):
            return InnerProduct(central.symmetric_part(), solvers, mass.allowance, "m", "")
    except ValueError as error:
        raise _refusal(problem, mass, str(error).strip()) from None


def _refusal(problem: StabilityProblem, mass: AffineSum, verdict: str) -> ValueError:
    """Return the error with the cause that can be shown, or else with the ``verdict``."""
    cause = advice.on_mass(problem.product.dofs, mass, problem.operator)
    return ValueError(cause or f"{verdict} {advice.MASS_CLASS}")
