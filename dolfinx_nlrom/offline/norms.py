"""The inner product of a problem: the user's own, or the default that its operator gives."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from ..online.transient.clock import Clock
from .affine.self_check import SelfCheck
from .affine.terms import AffineSum
from .discrete.assembly import Assembled
from .discrete.parallel import agreed, summed
from .evolution import shift_of
from .solvers.choice import Solvers
from .solvers.factor import SolverError
from .solvers.inner_product import InnerProduct
from .solvers.krylov import PetscOptions
from .stability.advice import OWN_NORM

_PURE_NEUMANN = (
    " With pure Neumann data a constant, or a rigid motion, is free. Add a Robin term such as "
    "h * ufl.inner(u, v) * ufl.ds to `a`. Or, if the load sums to zero, pin a vertex x0: "
    "bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x.T, x0)"
    ".all(axis=1)), V)], with x0 = (0, 0, 0) say. A displacement needs enough points not to turn."
)


def transient_product(
    operator: AffineSum,
    mass: AffineSum,
    clock: Clock,
    own: AffineSum | None,
    check: SelfCheck,
    options: PetscOptions,
) -> tuple[InnerProduct, Assembled, bool]:
    """`inner_product`, where the default takes some of the mass if it has to. Also says whether
    the operator was found not to be coercive."""
    operator = replace(operator, allowance=max(operator.allowance, mass.allowance))
    central = operator.as_written(operator.box.centre[0])
    assert central is not None
    # An insulated body shows on a constant, which spares an iterative solver a long failure.
    energy = summed(check.comm, np.sum(central.free @ np.ones(len(check.assembler.dofs.free))))
    singular = bool(
        energy <= operator.allowance * summed(check.comm, central.free.row_sums().sum())
    )
    if own is not None:
        return *inner_product(operator, own, check, options), singular
    if not singular:
        with contextlib.suppress(ValueError, SolverError), agreed(check.comm):
            return *inner_product(operator, None, check, options), False
    name = f"The symmetric part of a + {shift_of(clock):g} m at the centre of the parameter box"
    cure = "`a` must be coercive or semidefinite, and `m` definite. Check their signs, and bcs."
    inertia = mass.as_written(operator.box.centre[0])
    assert inertia is not None
    form = (central + inertia * shift_of(clock)).symmetric_part()
    with agreed(check.comm):
        solvers = Solvers(check.assembler.dofs, form.free, options)
        return InnerProduct(form.free, solvers, operator.allowance, name, cure), form, True


def inner_product(
    operator: AffineSum, own: AffineSum | None, check: SelfCheck, options: PetscOptions
) -> tuple[InnerProduct, Assembled]:
    """The user's ``own`` inner product or the default one, and the same with its boundary rows."""
    name = "inner_product"
    cure = "A seminorm needs Dirichlet data in bcs, or a mass term such as inner(u, v) * dx."
    if own is None:
        name = "The symmetric part of `a` at the centre of the parameter box"
        cure = "Check the signs in `a`, and bcs. Contrasts above 1e10 are out of reach."
        if not check.assembler.dofs.conditions:
            cure += _PURE_NEUMANN
        cure += f" {OWN_NORM}"

    def at(row: np.ndarray) -> tuple[InnerProduct, Assembled]:
        with agreed(check.comm):
            form = (own or operator).as_written(row)
            if form is None:
                raise ValueError(f"{name} is zero. {cure}")
            form = form if own else form.symmetric_part()
            solvers = Solvers(check.assembler.dofs, form.free, options)
            product = InnerProduct(form.free, solvers, operator.allowance, name, cure)
            return product, form if form.free.is_symmetric else form.symmetric_part()

    box, found = operator.box, None
    if own is None and not box.allows(box.midpoint)[0]:
        # The midpoint need not give a norm. Where it does, the constraint leaves the norm alone.
        with contextlib.suppress(ValueError, SolverError):
            found = at(box.midpoint[0])
        name = f"The symmetric part of `a` at {box.describe(box.centre[0])}"
    product, form = found or at(box.centre[0])
    if product.risk == 1:
        warnings.warn(
            f"{name} cannot be proved definite: no factor fits, and CG with GAMG does not "
            "converge. Solutions will not be certified. Give petsc_options that suit CG.",
            stacklevel=4,
        )
    return product, form
