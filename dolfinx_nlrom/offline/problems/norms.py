"""The inner product of a problem: the user's own, or the default that its operator gives."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.warning import warn_user
from ...online.transient.clock import Clock
from ..affine.self_check import SelfCheck
from ..affine.terms import AffineSum
from ..discrete.assembly.assembler import AssembledForm
from ..discrete.matrix import SYMMETRY_TOLERANCE
from ..discrete.parallel import agreed
from ..solvers.choice import SolverFactory
from ..solvers.factor import SolverError
from ..solvers.inner_product import InnerProduct
from ..solvers.krylov import PetscOptions
from ..solvers.tuning import SolverTuning
from ..stability import advice, diagnosis
from ..stability.coercive import shifted
from .transient_discretisation import mass_shift

_DEFAULT_NAME = "The symmetric part of `a` at the centre of the parameter box"


class SolverSettings(NamedTuple):
    """The user's ``petsc_options``, and the ``tuning`` of the choice of a solver."""

    petsc_options: PetscOptions
    tuning: SolverTuning


def transient_product(
    operator: AffineSum,
    mass: AffineSum,
    clock: Clock,
    norm: AffineSum | None,
    check: SelfCheck,
    options: SolverSettings,
) -> tuple[InnerProduct, AssembledForm, bool]:
    """`inner_product`, where the default takes some of the mass if it has to. Also says whether
    the operator was found not to be coercive."""
    dofs, shift = check.assembler.dofs, mass_shift(clock)
    # The energy estimate takes the mass for its symmetric part. A larger asymmetry is refused.
    of_mass = mass.allowance + min(shifted.asymmetry_of_mass(mass), SYMMETRY_TOLERANCE) / 2
    operator = replace(operator, allowance=max(operator.allowance, of_mass))
    central = _at(operator, operator.box.centre[0], "`a`")
    # An insulated body shows on a constant, which spares an iterative solver a long failure.
    is_singular = diagnosis.has_field_without_energy(dofs, central.free, operator.allowance)
    if norm is not None:
        return *inner_product(operator, norm, check, options), is_singular
    if not is_singular:
        with contextlib.suppress(ValueError, SolverError), agreed(check.comm):
            return *_default(operator, check, options), False

    def cause() -> str:
        count = len(operator.box.names) - len(check.translator.inputs)
        return advice.on_mass(dofs, mass, operator) or advice.on_transient_operator(
            dofs, shifted.plus_mass(operator, mass, count, shift)
        )

    name = f"The symmetric part of a + {shift:g} m at the centre of the parameter box"
    form = (central + _at(mass, operator.box.centre[0], "`m`") * shift).symmetric_part()
    with _explained(check, cause):
        return _factored(form, name, operator.allowance, check, options), form, True


def inner_product(
    operator: AffineSum, norm: AffineSum | None, check: SelfCheck, options: SolverSettings
) -> tuple[InnerProduct, AssembledForm]:
    """The user's ``norm`` or the default inner product, and the same with its boundary rows."""
    dofs, centre = check.assembler.dofs, operator.box.centre[0]
    if norm is None:
        with _explained(
            check, lambda: advice.on_default_norm(dofs, _at(operator, centre, "`a`").free)
        ):
            return _default(operator, check, options)
    form = _at(norm, centre, "inner_product")
    with _explained(check, lambda: advice.on_user_norm(dofs, form.free)):
        product = _factored(form, "inner_product", operator.allowance, check, options)
    return product, form if form.free.is_symmetric else form.symmetric_part()


def _default(
    operator: AffineSum, check: SelfCheck, options: SolverSettings
) -> tuple[InnerProduct, AssembledForm]:
    """The symmetric part of the operator at the midpoint of the box, or else at its centre."""

    def at(row: np.ndarray, name: str) -> tuple[InnerProduct, AssembledForm]:
        form = _at(operator, row, "`a`").symmetric_part()
        return _factored(form, name, operator.allowance, check, options), form

    box = operator.box
    if box.allows(box.midpoint)[0]:
        return at(box.midpoint[0], _DEFAULT_NAME)
    # The midpoint need not give a norm. Where it does, the constraint leaves the norm alone.
    with contextlib.suppress(ValueError, SolverError), agreed(check.comm):
        return at(box.midpoint[0], _DEFAULT_NAME)
    return at(box.centre[0], f"The symmetric part of `a` at {box.describe(box.centre[0])}")


def _at(terms: AffineSum, row: np.ndarray, name: str) -> AssembledForm:
    """The sum of ``terms`` at the parameter values ``row`` (S,)."""
    form = terms.assembled_at(row)
    if form is None:
        raise ValueError(f"{name} is zero. Check its coefficients and the tags of its measures.")
    return form


def _factored(
    form: AssembledForm, name: str, allowance: float, check: SelfCheck, options: SolverSettings
) -> InnerProduct:
    """``form`` as an inner product, which messages call ``name``. A refusal has no advice yet."""
    solvers = SolverFactory(check.assembler.dofs, form.free, options.petsc_options, options.tuning)
    product = InnerProduct(form.free, solvers, allowance, name, "")
    if product.risk == 1:
        warn_user(
            f"{name} cannot be proved definite: no factor fits, and CG with GAMG does not "
            "converge. Solutions will not be certified. Give petsc_options that suit CG."
        )
    return product


@contextlib.contextmanager
def _explained(check: SelfCheck, cause: Callable[[], str]) -> Iterator[None]:
    """Add the ``cause`` to a refusal of the inner product that is made inside. Collective."""
    try:
        with agreed(check.comm):
            yield
    except (ValueError, SolverError) as error:
        raise type(error)(f"{str(error).strip()} {cause()}".strip()) from None
