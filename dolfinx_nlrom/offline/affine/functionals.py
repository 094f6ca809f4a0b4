"""An output, assembled: a number that is linear or quadratic in the solution, or an array.

Every output is s(u) = b(u, u) + l(u) + c, with an affine bilinear form b, an affine linear form l,
and a constant c that depends on the parameters alone. An array of sensors has only l, with a row
for each sensor. A complex output is two real ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ...online.reduced_problem import IMAGINARY_SUFFIX
from ...parameters.expressions import ZERO, Expression, number, times, total
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import ROUNDING, linear_combination
from ..discrete.parallel import global_sum
from ..symbolic import point_values
from ..symbolic.forms import WrittenTerm
from ..symbolic.splitting import split_form
from .compiler_checks import refuse_wrong_branches
from .decomposition import decompose
from .remainders import effective_data_sizes, share_of_bilinear
from .self_check import SelfCheck
from .terms import AffineSum, AffineTerm

# The written terms of an output: those with no argument, those with one, and those with two.
TermsByRank: TypeAlias = list[list[WrittenTerm]]

# A form whose symmetric part is at most this share of each row is skew but for rounding.
_MAX_SYMMETRIC_SHARE = 16 * ROUNDING
# The integral over one cell is allowed so many roundings.
_ROUNDINGS_IN_A_CELL = 64


class ConstantTerm(NamedTuple):
    """The ``value`` of an output's terms without arguments, and a bound on its ``rounding``."""

    value: Expression
    rounding: Expression


@dataclass(frozen=True, eq=False)
class Functional:
    """The output ``bilinear(u, u) + linear(u) + constant``.

    Attributes:
        linear: The terms of l.
        bilinear: The terms of b.
        constant: The terms without arguments.
        sensor_rows: For an array of m sensors, a matrix (m, owned dofs) for each of the split terms
            of ``linear``, or one of zeros if there are none. None for an output that is a number.
    """

    linear: AffineSum
    bilinear: AffineSum
    constant: ConstantTerm
    sensor_rows: list[sp.csr_array] | None

    @property
    def is_quadratic(self) -> bool:
        """Whether the output has a bilinear term."""
        return bool(self.bilinear.split_terms or self.bilinear.non_affine)

    def with_interpolation_tol(self, tol: float) -> "Functional":
        """Return the output with another tolerance of interpolation."""
        return replace(
            self,
            linear=replace(self.linear, interpolation_tol=tol),
            bilinear=replace(self.bilinear, interpolation_tol=tol),
        )


def assemble_outputs(
    outputs: Mapping[str, TermsByRank], check: SelfCheck, interpolation_tol: float
) -> dict[str, Functional]:
    """Split, assemble and check the ``outputs`` that `forms.read_outputs` has read. Collective."""
    assembled = {
        name: _assemble_output(terms, check, interpolation_tol) for name, terms in outputs.items()
    }
    if check.translator.is_complex:
        for name in outputs:
            if name + IMAGINARY_SUFFIX in outputs:
                _drop_vanishing_imaginary_part(assembled, name, check.assembler)
    # Each sum checks the roots met before it, which leaves those of the last output's constant.
    refuse_wrong_branches(check.translator, check.assembler)
    return assembled


def _assemble_output(terms: TermsByRank, check: SelfCheck, interpolation_tol: float) -> Functional:
    """Split, assemble and check the ``terms`` of one real output. Collective."""
    constant_terms, linear_terms, bilinear_terms = terms
    sensor_count = _count_sensors([*constant_terms, *linear_terms, *bilinear_terms])
    if sensor_count:
        linear_terms = [
            replace(term, form=point_values.as_sensors(term.form, sensor_count))
            for term in linear_terms
        ]
    linear = decompose(linear_terms, check, interpolation_tol)
    sensor_rows = None
    if sensor_count:
        sensor_rows = _assemble_sensor_rows(linear.split_terms, sensor_count, check.assembler)
    bilinear = decompose(bilinear_terms, check, interpolation_tol)

    constants = [_assemble_constant(term, check) for term in constant_terms]
    constant = ConstantTerm(
        value=total([part.value for part in constants]),
        rounding=total([part.rounding for part in constants]),
    )
    return Functional(linear=linear, bilinear=bilinear, constant=constant, sensor_rows=sensor_rows)


def _count_sensors(terms: list[WrittenTerm]) -> int:
    """Return the length of the array that ``terms`` make, or zero if they make a number."""
    labelled = [(term.label, integral) for term in terms for integral in term.form.integrals()]
    arrays = [integral for _, integral in labelled if point_values.is_sensor_array(integral)]
    if not arrays:
        return 0
    counts = sorted({len(point_values.points_of(integral)) for integral in arrays})
    for label, integral in labelled:
        if len(counts) > 1 or not point_values.is_point_value(integral):
            raise ValueError(
                f"{label} is in an output with arrays of {counts} points. All its terms "
                "must be point values, at as many points or at one. Give others their own name."
            )
    return counts[0]


def _assemble_sensor_rows(
    terms: list[AffineTerm], sensor_count: int, assembler: Assembler
) -> list[sp.csr_array]:
    """Return `Functional.sensor_rows` for these split ``terms``. Collective."""
    if not terms:
        return [sp.csr_array((sensor_count, assembler.dofs.space.local_size))]
    matrices = []
    for term in terms:
        factors, summands = [], []
        for source in term.sources:
            for integral in source.form.integrals():
                factors.append(source.factor)
                summands.append(assembler.compile_probe(integral).rows())
        matrices.append(linear_combination(factors, summands))
    return matrices


def _assemble_constant(term: WrittenTerm, check: SelfCheck) -> ConstantTerm:
    """Split and integrate a ``term`` without arguments, and check it against its written form.

    The rounding of an integral is bounded by a share of the integral of its absolute value. DOLFINx
    adds the cells up one by one, so that share has a rounding for each cell. Collective.
    """
    assembler = check.assembler
    topology = assembler.dofs.space.V.mesh.topology
    cell_count = topology.index_map(topology.dim).size_global
    rounding_share = ROUNDING * (_ROUNDINGS_IN_A_CELL + cell_count)
    integrate = partial(_integrate, assembler=assembler, label=term.label)

    values, roundings = [], []
    parts = split_form(term.form, check.translator, term.label, assembler.distinct_values)
    for (inner_theta, coefficient), form in parts.items():
        if coefficient is not None:
            raise ValueError(
                f"{term.label} has no trial or test function, and a parameter that cannot be "
                "separated from x. Leave it out of the output, and add it yourself."
            )
        theta = times(term.theta, inner_theta)
        values.append(times(number(integrate(form)), theta))
        rounding = rounding_share * abs(integrate(_with_absolute_integrands(form)))
        roundings.append(times(number(rounding), ("abs", theta)))

    constant = ConstantTerm(total(values), total(roundings))
    check.check_constant(term, constant.value, constant.rounding, lambda: integrate(term.form))
    return constant


def _with_absolute_integrands(form: ufl.Form) -> ufl.Form:
    return ufl.Form(
        [integral.reconstruct(integrand=abs(integral.integrand())) for integral in form.integrals()]
    )


def _integrate(form: ufl.Form, assembler: Assembler, label: str) -> float:
    """Return the real part of a ``form`` without arguments, or refuse it unless it is finite."""
    local = sum(fem.assemble_scalar(compiled).real for compiled in assembler.compile(form))
    value = float(global_sum(assembler.comm, local))
    if not np.isfinite(value):
        raise ValueError(f"{label} is not finite. Check it for NaN and for division by zero.")
    return value


def _drop_vanishing_imaginary_part(
    outputs: dict[str, Functional], name: str, assembler: Assembler
) -> None:
    """Remove from ``outputs`` the imaginary part of the one called ``name``, if it is rounding.

    The imaginary part of an energy is a skew form, and so vanishes on every field. It is left out,
    so that the output is real, and its rounding raises the allowance of the real part. Collective.
    """
    share = _symmetric_share(outputs[name + IMAGINARY_SUFFIX], assembler)
    if share <= _MAX_SYMMETRIC_SHARE:
        del outputs[name + IMAGINARY_SUFFIX]
        bilinear = outputs[name].bilinear
        bilinear = replace(bilinear, allowance=bilinear.allowance + share)
        outputs[name] = replace(outputs[name], bilinear=bilinear)


def _symmetric_share(output: Functional, assembler: Assembler) -> float:
    """Return the largest share of a row that the symmetric part of a term of ``output`` has.

    It is infinite unless the output consists of affine bilinear terms alone. Collective.
    """
    linear, bilinear = output.linear, output.bilinear
    has_linear_part = linear.split_terms or linear.non_affine or output.sensor_rows is not None
    if has_linear_part or bilinear.non_affine or output.constant.value != ZERO:
        return np.inf
    forms = [term.form for term in bilinear.split_terms]
    data_sizes = effective_data_sizes(forms, assembler)
    shares = []
    for form in forms:
        # The columns of a symmetric part are its rows.
        column_sizes = form.action.sizes[assembler.dofs.free]
        shares.append(share_of_bilinear(form.symmetric_part(), column_sizes, data_sizes, assembler))
    return max(shares, default=0.0)
