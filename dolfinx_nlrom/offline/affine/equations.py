"""The affine systems on the free dofs: that of the solution, and the dual one of each output."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...online.extension_norms import ExtensionNorms
from ...parameters.expressions import ZERO, Expression, Program, number, times, total
from ..discrete.matrix import Matrix
from ..discrete.parallel import allgather, global_max, global_sum
from ..solvers.inner_product import InnerProduct
from ..solvers.inverse import MeasuredInverse
from ..solvers.orthogonal import OrthonormalSet
from .extensions import DirichletExtensions
from .functionals import Functional
from .self_check import SelfCheck
from .terms import AffineSum, AffineTerm

_NO_DEFECT = Program.of([ZERO])


class AnchorNorm(NamedTuple):
    """The norm ``sigma`` |B^-1 r| of a residual r, for the ``inverse`` of an operator B whose
    least singular value is at least ``sigma``. It is at most the dual norm, so defects hold."""

    inverse: MeasuredInverse
    least_singular_value: float
    operator_thetas: np.ndarray  # Those of B.


@dataclass(frozen=True, eq=False)
class Equation:
    """``sum_p theta_p matrices[p] u = sum_q theta_q loads[:, q]``.

    Attributes:
        matrices: The operator's terms.
        loads: Shape (n, F).
        rounding: A bound on the dual norm of each load's rounding error, shape (F,).
        thetas: As in `Blocks` or in `LinearOutput`.
        lifts: The lifts that count towards the solution's norm, for an empty basis.
        offsets: How each differs from the extension of least norm, (n, G), or None if none does.
        offset_defect: As in `LinearOutput`, for the equation of an output.
        least_squares: As in `ReducedSystem`.
        anchor: If given, residuals are measured by it, and not by their dual norms.
    """

    matrices: list[Matrix]
    loads: np.ndarray
    load_rounding: np.ndarray
    thetas: Program
    bare_extension_norms: ExtensionNorms
    extension_offsets: np.ndarray | None = None
    offset_defect: Program = _NO_DEFECT
    least_squares: bool = False
    anchor_norm: AnchorNorm | None = None

    def extension_norms_on(self, product: InnerProduct, basis: np.ndarray) -> ExtensionNorms:
        """The lifts for `ReducedSystem.bounds` on ``basis`` (n, K). Collective."""
        if self.extension_offsets is None:
            return replace(
                self.bare_extension_norms,
                coordinates=np.zeros((len(self.bare_extension_norms), basis.shape[1])),
            )
        inside, rest = (
            product.gram(basis, self.extension_offsets),
            OrthonormalSet(product, len(self.bare_extension_norms)),
        )
        outside, lost = rest.add(
            self.extension_offsets - basis @ inside,
            product.storage_rounding(self.extension_offsets),
        )
        coordinates = np.ascontiguousarray(np.vstack([inside, outside]).T)
        defects = self.bare_extension_norms.inner_defects + lost
        return replace(self.bare_extension_norms, coordinates=coordinates, inner_defects=defects)

    def whole(self) -> "Equation":
        """A copy that each rank holds whole. Collective."""
        comm = self.matrices[0].comm
        return replace(
            self,
            matrices=[matrix.replicated() for matrix in self.matrices],
            loads=np.vstack(allgather(comm, self.loads)),
            extension_offsets=None
            if self.extension_offsets is None
            else np.vstack(allgather(comm, self.extension_offsets)),
        )


class _Load(NamedTuple):
    theta: Expression
    vector: np.ndarray
    rounding: float


def _written(product: InnerProduct, terms: AffineSum, check: SelfCheck) -> list[_Load]:
    """The loads of linear ``terms``. Each entry may be off by the allowance times its scale."""
    scales = (
        check.assembler.load_rounding(t.form.action.sizes)[product.dofs.free, None]
        for t in terms.terms
    )
    levels = [terms.allowance * product.crude_dual_norms(scale)[0] for scale in scales]
    loads = [_Load(t.theta, t.form.free, level) for t, level in zip(terms.terms, levels)]
    return [load for load in loads if global_max(product.comm, abs(load.vector)) > 0]


def _no_load(product: InnerProduct) -> _Load:
    return _Load(ZERO, np.zeros(len(product.dofs.free)), 0.0)


def _stack(
    product: InnerProduct, loads: list[_Load]
) -> tuple[list[Expression], np.ndarray, np.ndarray]:
    """The thetas, vectors and rounding of ``loads``. There is always at least one."""
    thetas, vectors, levels = zip(*loads or [_no_load(product)])
    return list(thetas), np.stack(vectors, axis=1), np.array(levels)


def _on_lifts(
    terms: list[AffineTerm], lifts: DirichletExtensions, with_zeros: bool = False
) -> list[_Load]:
    """The loads that the bilinear ``terms`` make of the lifts, on the right-hand side."""
    loads = []
    for term in terms if lifts.thetas else ():
        levels = lifts.image_rounding(term.form)
        for theta, image, level in zip(lifts.thetas, lifts.images(term.form).T, levels):
            if level or with_zeros:
                loads.append(_Load(times(term.theta, theta), -image, level))
    return loads


def primal_equation(
    operator: AffineSum,
    load: AffineSum,
    lifts: DirichletExtensions,
    error: Expression,
    check: SelfCheck,
) -> Equation:
    """The system for the solution less its lifts. ``error`` is that of the operator."""
    product = lifts.product
    loads = _written(product, load, check)
    thetas, vectors, levels = _stack(product, loads + _on_lifts(operator.terms, lifts))
    errors = [load.interpolation_error(product), error]
    program = Program.of([*operator.thetas, *thetas, *lifts.thetas, *errors])
    matrices = [term.form.free for term in operator.terms]
    return Equation(matrices, vectors, levels, program, lifts.norms, lifts.offsets)


def transient_equation(
    operator: AffineSum,
    mass: AffineSum,
    load: AffineSum,
    lifts: DirichletExtensions,
    check: SelfCheck,
    place: int,
) -> tuple[Equation, list[Expression]]:
    """The system of a `TransientSurrogate`, and the thetas of the loads that are written.

    Its own thetas are only those of a + s m, where s is the parameter at ``place``.
    """
    product, terms = lifts.product, [*operator.terms, *mass.terms]
    written = _written(product, load, check) or [_no_load(product)]
    _, vectors, levels = _stack(product, written + _on_lifts(terms, lifts, True))
    program = Program.of([*operator.thetas, *(times(("parameter", place), t) for t in mass.thetas)])
    matrices = [term.form.free for term in terms]
    equation = Equation(matrices, vectors, levels, program, lifts.norms, lifts.offsets)
    return equation, [own.theta for own in written]


def dual_equation(
    operator: AffineSum,
    output: Functional,
    lifts: DirichletExtensions,
    error: Expression,
    check: SelfCheck,
) -> Equation:
    """The transposed system with the linear ``output`` as its load."""
    product = lifts.product
    thetas, vectors, levels = _stack(product, _written(product, output.linear, check))
    offset, defect = _offset(output, lifts, check)
    errors = [output.linear.interpolation_error(product), error]
    matrices = [term.form.free.transpose_or_self() for term in operator.terms]
    program = Program.of([*operator.thetas, *thetas, offset, *errors])
    return Equation(matrices, vectors, levels, program, ExtensionNorms.none(0), None, defect)


def derivative_equation(
    output: Functional, lifts: DirichletExtensions, check: SelfCheck
) -> Equation:
    """The system whose residual is the derivative of a quadratic ``output``."""
    product, bilinear = lifts.product, output.bilinear
    terms = [AffineTerm(term.theta, term.form.symmetric_part() * -2.0) for term in bilinear.terms]
    loads = _written(product, output.linear, check) + _on_lifts(terms, lifts)
    thetas, vectors, levels = _stack(product, loads)
    offset, defect = _offset(output, lifts, check)
    errors = [output.linear.interpolation_error(product)]
    errors.append(times(number(2), bilinear.interpolation_error(product)))
    program = Program.of([*bilinear.thetas, *thetas, offset, *errors])
    matrices = [term.form.free for term in terms]
    return Equation(matrices, vectors, levels, program, ExtensionNorms.none(0), None, defect)


def _offset(
    output: Functional, lifts: DirichletExtensions, check: SelfCheck
) -> tuple[Expression, Program]:
    """The value of ``output`` on the lifts, and a bound on its rounding, for it may cancel.

    A linear term adds allowance (its scales) . |lift| to that, times its thetas. A bilinear one
    adds twice the allowance times the norms of both lifts, weighted by its absolute row sums.
    """
    product, (values, defects) = lifts.product, ([part] for part in output.constant)

    def add(value: float, rounding: float, *thetas: Expression) -> None:
        values.append(times(number(value), *thetas))
        defects.append(times(number(rounding), ("abs", times(*thetas))))

    def magnitudes(allowance: float) -> np.ndarray:
        """The lifts' entries, enlarged so that the ``allowance`` covers their errors too."""
        return abs(lifts.full) + (
            0.0 if lifts.data_errors is None else lifts.data_errors / allowance
        )

    for term in output.linear.terms:
        scales = check.assembler.load_rounding(term.form.action.sizes)
        sizes = global_sum(product.comm, scales @ magnitudes(output.linear.allowance))
        for theta, value, size in zip(lifts.thetas, lifts.values(term.form), sizes):
            add(value, output.linear.allowance * size, term.theta, theta)
    for term in output.bilinear.terms:
        sizes = product.weighted_norms(
            magnitudes(output.bilinear.allowance), term.form.action.majorant
        )
        for (g, h), value in np.ndenumerate(lifts.energies(term.form)):
            rounding = 2 * output.bilinear.allowance * sizes[g] * sizes[h]
            add(value, rounding, term.theta, lifts.thetas[g], lifts.thetas[h])
    return total(values), Program.of([total(defects)])
