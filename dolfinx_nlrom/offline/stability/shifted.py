"""What the bound on a transient needs: a + s m is coercive, and m is definite."""

from dataclasses import replace

import numpy as np

from ...online.coercivity import Coercivity
from ...online.expressions import Expression, Program, number, times, total
from ...training.sampling import draw
from ..affine.self_check import SelfCheck
from ..affine.terms import AffineSum
from ..discrete.matrix import ROUNDING, Matrix
from ..discrete.parallel import agreed
from ..solvers.choice import Solvers
from ..solvers.factor import SolverError
from ..solvers.inner_product import InnerProduct
from ..solvers.krylov import KrylovSolver
from . import coercivity
from .definiteness import Symmetric, continuity

_DEFINITE = "It must be positive for every field, as rho * c * u * v * dx is with rho * c > 0."


def with_mass(
    product: InnerProduct,
    operator: AffineSum,
    mass: AffineSum,
    check: SelfCheck,
    count: int,
    shift: float,
) -> Coercivity:
    """The bound for a + s m, where s follows the ``count`` parameters. Collective.

    It is found for s = ``shift``, and holds for any.
    """
    box = operator.box.leading(count).with_range("s", shift, shift * (1 + 1e-9))
    both = operator.plus(("parameter", count), mass, box)
    try:
        with agreed(product.comm):
            return coercivity.automatic(product, both, check)
    except coercivity.Unbounded as error:
        raise ValueError(
            f"{error.verdict} at {error.where}, even with s * m added to `a`, where s is one over "
            "twice the span of `times`. A transient needs a "
            "coercive or semidefinite `a`. Check its signs, give an inflow a Dirichlet condition, "
            "or narrow the parameter ranges."
        ) from None


def definite(product: InnerProduct, mass: AffineSum, check: SelfCheck) -> Coercivity:
    """The coercivity bound of the ``mass``, in its own norm at the centre. Collective."""
    form = mass.as_written(mass.box.centre[0])
    assert form is not None
    if not _is_symmetric(mass, form.free):
        raise ValueError(
            "m is not symmetric. Keep stabilising terms such as SUPG's out of it, and in `a`."
        )
    solvers = Solvers(product.dofs, form.free, product.solvers.options)
    own = InnerProduct(form.free.symmetric_part(), solvers, mass.allowance, "m", _DEFINITE)
    try:
        with agreed(product.comm):
            found = coercivity.automatic(own, mass, check)
    except (coercivity.Unbounded, SolverError) as error:
        where = getattr(error, "where", "some parameter values")
        raise ValueError(f"m cannot be proved definite at {where}. {_DEFINITE}") from None
    if isinstance(own.solver, KrylovSolver):
        own.solver.release()
    return replace(found, rigorous=found.rigorous and own.risk < 1)


def _is_symmetric(mass: AffineSum, central: Matrix) -> bool:
    """A term whose weight changes sign is mostly rounding in some rows, so it is held against the
    ``central`` sum. Collective."""
    values = draw(mass.box, 64, np.random.default_rng(0))
    peaks = abs(Program.of([term.theta for term in mass.exact])(values)).max(axis=0)
    return central.is_symmetric and all(
        own.is_symmetric or 0 < peak * (own - own.transpose()).relative_to(central) <= 64 * ROUNDING
        for own, peak in zip((term.form.free for term in mass.exact), peaks)
    )


def ceiling(product: InnerProduct, mass: AffineSum) -> Expression:
    """At least m(v, v) / |v|^2 for all v. Collective."""
    parts = []
    for term in mass.terms:
        matrix = Symmetric(term.form.free.symmetric_part(), product.majorant(term.form.free))
        parts.append(times(number(continuity(product, matrix, 2)), ("abs", term.theta)))
    return total(parts)
