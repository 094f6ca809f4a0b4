"""The affine systems on the free dofs: that of the solution, and those that bound the outputs.

Each is an `Equation`, with P matrices A_p and F loads f_q:

    sum_p theta_p A_p u  =  sum_q theta_q f_q.

Residual terms
    For u = sum_k z_k phi_k on a basis of K vectors, the residual is

        r  =  sum_q theta_q f_q  -  sum_p sum_k theta_p z_k A_p phi_k.

    So every residual is a combination of F + P K fixed vectors, the *affine residual terms* f_q and
    A_p phi_k. They are always in this order: first the loads, and then the matrices on the basis,
    with k running fastest. Projection computes their dual norms and products once, and a query
    then gets the dual norm of r from small arrays.

The Dirichlet data
    The solution is u + sum_g t_g e_g, with the G Dirichlet extensions e_g of extensions.py and
    their thetas t_g. What the operator makes of these moves to the right-hand side. So the loads
    are the written ones, and then -A_p e_g with the theta theta_p t_g, with g running fastest.

A row of thetas
    `Equation.thetas` maps a row of parameter values to a row of these numbers:

        equation     P entries       F entries   then                    last two
        primal       operator        loads       the G thetas t_g        errors of L and of a
        dual         operator        output      the output's offset     errors of l and of a
        derivative   bilinear part   loads       the output's offset     errors of l and of 2 b

    The *offset* is the output's value on the extensions alone. The last two entries estimate what
    interpolation leaves out of the right-hand side and of the matrices, and are zero where nothing
    is interpolated. The row of a transient's equation has only its P entries: see
    `transient_equation`.
"""

from collections.abc import Iterable, Iterator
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
    """The norm sigma |B^-1 r| in which residuals r are measured near an inf-sup anchor.

    B is the operator at the anchor. Since sigma |B^-1 r| is at most the dual norm of r, the defects
    that bound dual norms hold for this norm too.

    Attributes:
        inverse: Applies B^-1.
        least_singular_value: sigma, a lower bound of the least singular value of B.
        operator_thetas: The thetas (P,) of B.
    """

    inverse: MeasuredInverse
    least_singular_value: float
    operator_thetas: np.ndarray


@dataclass(frozen=True, eq=False)
class Equation:
    """The system ``sum_p theta_p matrices[p] u = sum_q theta_q loads[:, q]`` on n free dofs.

    Attributes:
        matrices: The P terms of the operator.
        loads: The F terms of the right-hand side, shape (n, F). There is always at least one.
        load_rounding: A bound on the dual norm of each load's rounding error, shape (F,).
        thetas: Gives the row of thetas, whose layout is in this module's docstring.
        bare_extension_norms: What the norm of the solution needs of its G Dirichlet extensions,
            but for their coordinates in a basis. `extension_norms_on` adds those. The equations of
            outputs have no extensions.
        extension_offsets: How each extension differs from that of least norm, shape (n, G), or None
            if none does.
        offset_defect: For the equation of an output, a bound on the rounding in its offset.
        least_squares: Whether the reduced solution is that of least residual, and not Galerkin's.
        anchor_norm: The norm in which residuals are measured, or None for the dual norm.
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
        """Return the extensions' norms with their coordinates in the orthonormal ``basis`` (n, K).

        An extension of least norm is orthogonal to the basis, so only its offset has coordinates.
        The part of the offsets outside the basis gets further coordinates, in an orthonormal set of
        its own. Collective.
        """
        norms, offsets = self.bare_extension_norms, self.extension_offsets
        if offsets is None:
            return replace(norms, coordinates=np.zeros((len(norms), basis.shape[1])))
        inside = product.gram(basis, offsets)
        complement = OrthonormalSet(product, len(norms))
        outside, lost = complement.add(offsets - basis @ inside, product.storage_rounding(offsets))
        coordinates = np.ascontiguousarray(np.vstack([inside, outside]).T)
        return replace(norms, coordinates=coordinates, inner_defects=norms.inner_defects + lost)

    def replicated(self) -> "Equation":
        """Return a copy of which each rank holds all rows. Collective."""
        comm = self.matrices[0].comm
        matrices = [matrix.replicated() for matrix in self.matrices]
        loads = np.vstack(allgather(comm, self.loads))
        offsets = self.extension_offsets
        if offsets is not None:
            offsets = np.vstack(allgather(comm, offsets))
        return replace(self, matrices=matrices, loads=loads, extension_offsets=offsets)


def primal_equation(
    operator: AffineSum,
    load: AffineSum,
    extensions: DirichletExtensions,
    operator_error: Expression,
    check: SelfCheck,
) -> Equation:
    """Return the system for the solution less its Dirichlet extensions. Collective.

    It is a(u, v) = L(v) - sum_g t_g a(e_g, v) for all free v. ``operator_error`` is the operator's
    `AffineSum.interpolation_error`.
    """
    product = extensions.product
    written_loads = _written_loads(load, product, check)
    extension_loads = _nonzero(_extension_loads(operator.terms, extensions))
    loads = _stack(written_loads + extension_loads, product)
    errors = [load.interpolation_error(product), operator_error]
    return Equation(
        matrices=[term.form.free for term in operator.terms],
        loads=loads.vectors,
        load_rounding=loads.rounding,
        thetas=Program.of([*operator.thetas, *loads.thetas, *extensions.thetas, *errors]),
        bare_extension_norms=extensions.norms,
        extension_offsets=extensions.offsets,
    )


def transient_equation(
    operator: AffineSum,
    mass: AffineSum,
    load: AffineSum,
    extensions: DirichletExtensions,
    check: SelfCheck,
    shift_index: int,
) -> tuple[Equation, list[Expression]]:
    """Return the system of a `TransientSurrogate`, and the thetas of its written loads. Collective.

    The matrices are those of the operator and then those of the mass. Its row of thetas is that of
    a + s m, where s is the parameter with the index ``shift_index``. The row has no loads, since
    their weights depend on the inputs and their rates. The loads are the written ones, and then
    minus every matrix on every extension. None of the latter is left out, so that a step finds
    each by its position.
    """
    product = extensions.product
    terms = [*operator.terms, *mass.terms]
    written_loads = _written_loads(load, product, check) or [_zero_load(product)]
    loads = _stack([*written_loads, *_extension_loads(terms, extensions)], product)
    shift: Expression = ("parameter", shift_index)
    mass_thetas = [times(shift, theta) for theta in mass.thetas]
    equation = Equation(
        matrices=[term.form.free for term in terms],
        loads=loads.vectors,
        load_rounding=loads.rounding,
        thetas=Program.of([*operator.thetas, *mass_thetas]),
        bare_extension_norms=extensions.norms,
        extension_offsets=extensions.offsets,
    )
    return equation, [written.theta for written in written_loads]


def dual_equation(
    operator: AffineSum,
    output: Functional,
    extensions: DirichletExtensions,
    operator_error: Expression,
    check: SelfCheck,
) -> Equation:
    """Return the dual system of a linear ``output`` l: a(v, psi) = l(v) for all free v.

    ``operator_error`` is the operator's `AffineSum.interpolation_error`. Collective.
    """
    product = extensions.product
    loads = _stack(_written_loads(output.linear, product, check), product)
    offset, offset_defect = _output_offset(output, extensions, check)
    errors = [output.linear.interpolation_error(product), operator_error]
    return Equation(
        matrices=[term.form.free.transpose_or_self() for term in operator.terms],
        loads=loads.vectors,
        load_rounding=loads.rounding,
        thetas=Program.of([*operator.thetas, *loads.thetas, offset, *errors]),
        bare_extension_norms=ExtensionNorms.none(0),
        offset_defect=offset_defect,
    )


def derivative_equation(
    output: Functional, extensions: DirichletExtensions, check: SelfCheck
) -> Equation:
    """Return the system whose residual is the derivative of a quadratic ``output``. Collective.

    The derivative of b(w, w) + l(w) at the solution w is l(v) + b(w, v) + b(v, w). That is the
    residual of a system with the load l and the matrices of -(b + b^T). The system is never solved:
    its residual is measured as any other is.
    """
    product, bilinear = extensions.product, output.bilinear
    terms = [AffineTerm(term.theta, term.form.symmetric_part() * -2.0) for term in bilinear.terms]
    written_loads = _written_loads(output.linear, product, check)
    loads = _stack(written_loads + _nonzero(_extension_loads(terms, extensions)), product)
    offset, offset_defect = _output_offset(output, extensions, check)
    errors = [
        output.linear.interpolation_error(product),
        times(number(2), bilinear.interpolation_error(product)),
    ]
    return Equation(
        matrices=[term.form.free for term in terms],
        loads=loads.vectors,
        load_rounding=loads.rounding,
        thetas=Program.of([*bilinear.thetas, *loads.thetas, offset, *errors]),
        bare_extension_norms=ExtensionNorms.none(0),
        offset_defect=offset_defect,
    )


class _LoadTerm(NamedTuple):
    """A load ``theta`` * ``vector`` (n,), and a bound on the dual norm of the vector's rounding."""

    theta: Expression
    vector: np.ndarray
    rounding: float


class _StackedLoads(NamedTuple):
    """F loads side by side: their ``thetas``, ``vectors`` (n, F) and ``rounding`` (F,)."""

    thetas: list[Expression]
    vectors: np.ndarray
    rounding: np.ndarray


def _written_loads(linear: AffineSum, product: InnerProduct, check: SelfCheck) -> list[_LoadTerm]:
    """Return the terms of a ``linear`` sum that do not vanish on the free dofs. Collective.

    Each entry of a load may be off by the allowance times the scale of its rounding.
    """
    loads = []
    for term in linear.terms:
        scales = check.assembler.load_rounding(term.form.action.sizes)[product.dofs.free, None]
        rounding = linear.allowance * product.crude_dual_norms(scales)[0]
        loads.append(_LoadTerm(term.theta, term.form.free, rounding))
    return [load for load in loads if global_max(product.comm, abs(load.vector)) > 0]


def _extension_loads(
    terms: list[AffineTerm], extensions: DirichletExtensions
) -> Iterator[_LoadTerm]:
    """Yield the load -A_p e_g for each of the bilinear ``terms`` and extensions. Collective."""
    if not extensions.thetas:
        return
    for term in terms:
        roundings = extensions.image_rounding(term.form)
        images = extensions.images(term.form)
        for theta, image, rounding in zip(extensions.thetas, images.T, roundings):
            yield _LoadTerm(times(term.theta, theta), -image, rounding)


def _nonzero(extension_loads: Iterable[_LoadTerm]) -> list[_LoadTerm]:
    """Leave out the loads without rounding: their term does not touch their extension."""
    return [load for load in extension_loads if load.rounding]


def _zero_load(product: InnerProduct) -> _LoadTerm:
    return _LoadTerm(ZERO, np.zeros(len(product.dofs.free)), 0.0)


def _stack(loads: list[_LoadTerm], product: InnerProduct) -> _StackedLoads:
    """Put ``loads`` side by side. If there are none, one of zero stands in."""
    loads = loads or [_zero_load(product)]
    return _StackedLoads(
        thetas=[load.theta for load in loads],
        vectors=np.stack([load.vector for load in loads], axis=1),
        rounding=np.array([load.rounding for load in loads]),
    )


def _output_offset(
    output: Functional, extensions: DirichletExtensions, check: SelfCheck
) -> tuple[Expression, Program]:
    """Return the offset of ``output``, and a bound on its rounding, for it may cancel. Collective.

    The offset is the output's value on the extensions:

        constant  +  sum_q,g theta_q t_g l_q(e_g)  +  sum_q,g,h theta_q t_g t_h b_q(e_g, e_h).

    The rounding of l_q(e_g) is at most the allowance times sum_i s_i |e_g,i|, for the scales s of
    the rounding in the entries of l_q. That of b_q(e_g, e_h) is at most twice the allowance times
    the norms of both extensions, weighted by the absolute row sums of b_q.
    """
    product, thetas = extensions.product, extensions.thetas
    values = [output.constant.value]
    defects = [output.constant.rounding]

    def add(value: float, rounding: float, *factors: Expression) -> None:
        values.append(times(number(value), *factors))
        defects.append(times(number(rounding), ("abs", times(*factors))))

    allowance = output.linear.allowance
    for term in output.linear.terms:
        scales = check.assembler.load_rounding(term.form.action.sizes)
        sizes = global_sum(product.comm, scales @ _entry_sizes(extensions, allowance))
        for theta, value, size in zip(thetas, extensions.values(term.form), sizes):
            add(value, allowance * size, term.theta, theta)

    allowance = output.bilinear.allowance
    for term in output.bilinear.terms:
        row_sums = term.form.action.majorant
        norms = product.weighted_norms(_entry_sizes(extensions, allowance), row_sums)
        for (g, h), value in np.ndenumerate(extensions.energies(term.form)):
            add(value, 2 * allowance * norms[g] * norms[h], term.theta, thetas[g], thetas[h])
    return total(values), Program.of([total(defects)])


def _entry_sizes(extensions: DirichletExtensions, allowance: float) -> np.ndarray:
    """Return |e_g| on the owned dofs, enlarged so that ``allowance`` covers their errors too."""
    if extensions.data_errors is None:
        return abs(extensions.full)
    return abs(extensions.full) + extensions.data_errors / allowance
