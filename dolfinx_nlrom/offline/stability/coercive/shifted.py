"""What the bound on a transient needs: a + s m is coercive, and m is definite."""

from dataclasses import replace

import numpy as np

from ....online.stability_bound import StabilityBound, StabilityEvidence
from ....parameters.expressions import Expression, Program, number, times, total
from ....parameters.sampling import draw
from ...affine.self_check import SelfCheck
from ...affine.terms import AffineSum
from ...discrete.matrix import SYMMETRY_TOLERANCE
from ...discrete.parallel import agreed
from ...solvers.choice import SolverFactory
from ...solvers.factor import SolverError
from ...solvers.inner_product import InnerProduct
from ...solvers.krylov import KrylovSolver
from .. import advice
from ..definiteness import SymmetricMatrix, continuity_bound
from . import coercivity


def plus_mass(operator: AffineSum, mass: AffineSum, count: int, shift: float) -> AffineSum:
    """The sum a + s m, where s follows the ``count`` parameters and is ``shift``. Collective."""
    box = operator.box.leading(count).with_range("s", shift, shift * (1 + 1e-9))
    return operator.plus(("parameter", count), mass, box)


def definite(
    product: InnerProduct, mass: AffineSum, operator: AffineSum, check: SelfCheck
) -> StabilityBound:
    """The coercivity bound of the ``mass``, in its own norm at the centre. Collective.

    The ``operator`` only serves the advice that comes with a refusal.
    """
    form, dofs = mass.assembled_at(mass.box.centre[0]), product.dofs
    assert form is not None

    def refusal(verdict: str) -> ValueError:
        cause = advice.on_mass(dofs, mass, operator)
        return ValueError(cause or f"{verdict} {advice.MASS_CLASS}")

    if not asymmetry_of_mass(mass) <= SYMMETRY_TOLERANCE:
        raise refusal("m is not symmetric.")
    solvers = SolverFactory(dofs, form.free, product.solvers.options, product.solvers.tuning)
    try:
        with agreed(product.comm):
            mass_norm = InnerProduct(form.free.symmetric_part(), solvers, mass.allowance, "m", "")
    except ValueError as error:
        raise refusal(str(error).strip()) from None
    try:
        with agreed(product.comm):
            bound = coercivity.automatic(mass_norm, mass, check)
    except (coercivity.Unbounded, SolverError) as error:
        where = getattr(error, "where", "some parameter values")
        cause = advice.on_mass(dofs, mass, operator) or advice.MASS_CLASS
        raise ValueError(f"m cannot be proved definite at {where}. {cause}") from None
    if isinstance(mass_norm.solver, KrylovSolver):
        mass_norm.solver.release()
    return bound if mass_norm.risk < 1 else replace(bound, rests_on=StabilityEvidence.ESTIMATE)


def asymmetry_of_mass(mass: AffineSum) -> float:
    """The largest share of a row of the ``mass`` that is not symmetric. Collective.

    A term whose weight changes sign is mostly rounding in some rows, so it is held against the sum
    at the centre of the box.
    """
    central = mass.assembled_at(mass.box.centre[0])
    assert central is not None
    values = draw(mass.box, 64, np.random.default_rng(0))
    peaks = abs(Program.of([term.theta for term in mass.merged_terms])(values)).max(axis=0)
    shares = [central.free.asymmetry]
    for matrix, peak in zip((term.form.free for term in mass.merged_terms), peaks):
        if not matrix.is_symmetric:
            share = (matrix - matrix.transpose()).size_relative_to(central.free)
            shares.append(peak * share if peak > 0 else np.inf)
    return float(np.max(shares))


def ceiling(product: InnerProduct, mass: AffineSum) -> Expression:
    """At least m(v, v) / |v|^2 for all v. Collective."""
    parts = []
    for term in mass.terms:
        matrix = SymmetricMatrix(term.form.free.symmetric_part(), product.majorant(term.form.free))
        parts.append(times(number(continuity_bound(product, matrix, 2)), ("abs", term.theta)))
    return total(parts)
