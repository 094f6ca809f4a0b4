"""An output, assembled: a number that is linear or quadratic in the solution, or an array."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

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
from . import remainders
from .self_check import SelfCheck
from .terms import AffineSum

# A form whose symmetric part is at most this share of each row is skew but for rounding.
_SKEW = 16 * ROUNDING


class ConstantTerm(NamedTuple):
    """The ``value`` of an output's terms without arguments, and a bound on its ``rounding``."""

    value: Expression
    rounding: Expression


@dataclass(frozen=True, eq=False)
class Functional:
    """``bilinear(u, u) + linear(u) + constant``.

    For an array of m sensors, ``rows`` has a matrix (m, owned) for each of ``linear.split``.
    """

    linear: AffineSum
    bilinear: AffineSum
    constant: ConstantTerm
    sensor_rows: list[sp.csr_array] | None

    @classmethod
    def of(cls, by_rank: list[list[WrittenTerm]], check: SelfCheck, tol: float) -> "Functional":
        """Assemble the terms from `forms.read_outputs`. Collective."""
        constants, linear, bilinear = by_rank
        count, assembler = _sensor_count([*constants, *linear, *bilinear]), check.assembler
        if count:
            linear = [
                replace(term, form=point_values.as_sensors(term.form, count)) for term in linear
            ]
        terms, rows = AffineSum.of(linear, check, tol), None
        if count:
            rows = [sp.csr_array((count, assembler.dofs.space.local_size))] * max(
                len(terms.split_terms), 1
            )
            for q, term in enumerate(terms.split_terms):
                parts = [(s.factor, i) for s in term.sources for i in s.form.integrals()]
                factors, integrals = zip(*parts)
                rows[q] = linear_combination(
                    factors, [assembler.compile_probe(i).rows() for i in integrals]
                )
        return cls(terms, AffineSum.of(bilinear, check, tol), _constant(constants, check), rows)

    @property
    def is_quadratic(self) -> bool:
        """Whether it has a bilinear term."""
        return bool(self.bilinear.split_terms or self.bilinear.non_affine)

    def symmetric_share(self, assembler: Assembler) -> float:
        """The share of its own rows that is not skew, or infinity unless it is all bilinear terms.

        A skew form vanishes on every field. Collective.
        """
        others = self.linear.split_terms, self.linear.non_affine, self.bilinear.non_affine
        if any(others) or self.sensor_rows is not None or self.constant.value != ZERO:
            return np.inf
        forms = [term.form for term in self.bilinear.split_terms]
        reach = remainders.reach_of_data(forms, assembler)
        shares = [
            remainders.share_of_bilinear(
                form.symmetric_part(), form.action.sizes[assembler.dofs.free], reach, assembler
            )
            for form in forms
        ]
        return max(shares, default=0.0)

    def with_interpolation_tol(self, tol: float) -> "Functional":
        """The same with another tolerance of interpolation."""
        linear, bilinear = (
            replace(self.linear, interpolation_tol=tol),
            replace(self.bilinear, interpolation_tol=tol),
        )
        return replace(self, linear=linear, bilinear=bilinear)


def assembled_outputs(
    outputs: Mapping[str, list[list[WrittenTerm]]], check: SelfCheck, tol: float
) -> dict[str, Functional]:
    """Assemble the ``outputs`` from `forms.read_outputs`. Collective.

    The imaginary part of an energy is skew but for rounding. It is left out, so that the output is
    real, and that rounding raises the allowance of the real part.
    """
    assembled = {name: Functional.of(terms, check, tol) for name, terms in outputs.items()}
    complex_names = [name for name in outputs if name + IMAGINARY_SUFFIX in outputs]
    for name in complex_names if check.translator.is_complex else ():
        share = assembled[name + IMAGINARY_SUFFIX].symmetric_share(check.assembler)
        if share <= _SKEW:
            del assembled[name + IMAGINARY_SUFFIX]
            bilinear = assembled[name].bilinear
            bilinear = replace(bilinear, allowance=bilinear.allowance + share)
            assembled[name] = replace(assembled[name], bilinear=bilinear)
    return assembled


def _sensor_count(terms: list[WrittenTerm]) -> int:
    """The length of the array that ``terms`` make, or zero if they make a number."""
    integrals = [(term, i) for term in terms for i in term.form.integrals()]
    counts = sorted(
        {len(point_values.points_of(i)) for _, i in integrals if point_values.is_sensor_array(i)}
    )
    for term, integral in integrals if counts else ():
        if len(counts) > 1 or not point_values.is_point_value(integral):
            raise ValueError(
                f"{term.label} is in an output with arrays of {counts} points. All its terms "
                "must be point values, at as many points or at one. Give others their own name."
            )
    return counts[0] if counts else 0


def _constant(terms: list[WrittenTerm], check: SelfCheck) -> ConstantTerm:
    """Split and assemble ``terms``, and hold their sum against the forms as written."""
    translator, assembler = check.translator, check.assembler
    msh = assembler.dofs.space.V.mesh
    # DOLFINx adds the cells up one by one.
    share = ROUNDING * (64 + msh.topology.index_map(msh.topology.dim).size_global)
    constants = []
    for term in terms:
        values, sizes = [], []
        parts = split_form(term.form, translator, term.label, assembler.distinct_values)
        for (inner, varying), form in parts.items():
            if varying is not None:
                raise ValueError(
                    f"{term.label} has no trial or test function, and a parameter that cannot be "
                    "separated from x. Leave it out of the output, and add it yourself."
                )
            theta = times(term.theta, inner)
            whole = [i.reconstruct(integrand=abs(i.integrand())) for i in form.integrals()]
            values.append(times(number(_integral(form, assembler, term.label)), theta))
            size = share * abs(_integral(ufl.Form(whole), assembler, term.label))
            sizes.append(times(number(size), ("abs", theta)))
        constants.append(ConstantTerm(total(values), total(sizes)))
        check.constant(term, *constants[-1], partial(_integral, term.form, assembler, term.label))
    return ConstantTerm(total([c.value for c in constants]), total([c.rounding for c in constants]))


def _integral(form: ufl.Form, assembler: Assembler, label: str) -> float:
    local = sum(fem.assemble_scalar(compiled).real for compiled in assembler.compile(form))
    if not np.isfinite(value := float(global_sum(assembler.comm, local))):
        raise ValueError(f"{label} is not finite. Check it for NaN and for division by zero.")
    return value
