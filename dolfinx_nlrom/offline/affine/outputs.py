"""An output, assembled: a number that is linear or quadratic in the solution, or an array."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ...online.expressions import ZERO, Expression, Program, number, times, total
from ..discrete.assembly import Assembler
from ..discrete.matrix import ROUNDING, combine
from ..discrete.parallel import summed
from ..symbolic import points
from ..symbolic.forms import Written
from ..symbolic.splitting import split
from .lifts import Lifts
from .self_check import SelfCheck
from .terms import AffineSum


class Constant(NamedTuple):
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
    constant: Constant
    rows: list[sp.csr_array] | None

    @classmethod
    def of(cls, by_rank: list[list[Written]], check: SelfCheck, tol: float) -> "Functional":
        """Assemble the terms from `forms.read_outputs`. Collective."""
        constants, linear, bilinear = by_rank
        count, assembler = _sensor_count([*constants, *linear, *bilinear]), check.assembler
        if count:
            linear = [replace(term, form=points.as_sensors(term.form, count)) for term in linear]
        terms, rows = AffineSum.of(linear, check, tol), None
        if count:
            rows = [sp.csr_array((count, assembler.dofs.space.owned))] * max(len(terms.split), 1)
            for q, term in enumerate(terms.split):
                parts = [(s.factor, i) for s in term.sources for i in s.form.integrals()]
                factors, integrals = zip(*parts)
                rows[q] = combine(factors, [assembler.probe(i).rows() for i in integrals])
        return cls(terms, AffineSum.of(bilinear, check, tol), _constant(constants, check), rows)

    @property
    def is_quadratic(self) -> bool:
        """Whether it has a bilinear term."""
        return bool(self.bilinear.split or self.bilinear.interpolated)

    def vanishes(self, assembler: Assembler) -> bool:
        """Whether it is all skew, as the imaginary part of an energy is. Collective."""
        others = self.linear.split, self.linear.interpolated, self.bilinear.interpolated
        if any(others) or self.rows is not None or self.constant.value != ZERO:
            return False
        size = assembler.largest_entry
        forms = [term.form for term in self.bilinear.split]
        return all(size(form.symmetric_part()) <= 16 * ROUNDING * size(form) for form in forms)

    def with_tol(self, tol: float) -> "Functional":
        """The same with another tolerance of interpolation."""
        linear, bilinear = replace(self.linear, tol=tol), replace(self.bilinear, tol=tol)
        return replace(self, linear=linear, bilinear=bilinear)

    def at(self, row: np.ndarray, free: np.ndarray, thetas: np.ndarray, lifts: Lifts) -> np.ndarray:
        """The value at the parameters ``row`` (S,), of the field with the ``free`` part (n,) and
        the ``thetas`` (G,) of the ``lifts``."""
        dofs = lifts.product.dofs
        if self.rows is not None:
            weights = Program.of([term.theta for term in self.linear.split])(row[None])[0]
            field = dofs.embed(free) + lifts.full @ thetas
            table = summed(dofs.comm, [rows @ field for rows in self.rows])
            return weights @ table[: len(weights)]
        value = Program.of([self.constant.value])(row[None])[0, 0]
        if (form := self.linear.as_written(row)) is not None:
            value += summed(dofs.comm, form.free @ free) + lifts.value(form) @ thetas
        if (form := self.bilinear.as_written(row)) is not None:
            form = form.symmetric_part()
            value += summed(dofs.comm, free @ (form.free @ free + 2 * lifts.image(form) @ thetas))
            value += thetas @ lifts.energy(form) @ thetas
        return value


def _sensor_count(terms: list[Written]) -> int:
    """The length of the array that ``terms`` make, or zero if they make a number."""
    integrals = [(term, i) for term in terms for i in term.form.integrals()]
    counts = sorted({len(points.points_of(i)) for _, i in integrals if points.is_array(i)})
    for term, integral in integrals if counts else ():
        if len(counts) > 1 or not points.is_point(integral):
            raise ValueError(
                f"{term.label} is in an output with arrays of {counts} points. All its terms "
                "must be point values, at as many points or at one. Give others their own name."
            )
    return counts[0] if counts else 0


def _constant(terms: list[Written], check: SelfCheck) -> Constant:
    """Split and assemble ``terms``, and hold their sum against the forms as written."""
    translator, assembler = check.translator, check.assembler
    msh = assembler.dofs.space.V.mesh
    # DOLFINx adds the cells up one by one.
    share = ROUNDING * (64 + msh.topology.index_map(msh.topology.dim).size_global)
    constants = []
    for term in terms:
        values, sizes = [], []
        parts = split(term.form, translator, term.label, assembler.few_values)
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
        constants.append(Constant(total(values), total(sizes)))
        check.constant(term, *constants[-1], partial(_integral, term.form, assembler, term.label))
    return Constant(total([c.value for c in constants]), total([c.rounding for c in constants]))


def _integral(form: ufl.Form, assembler: Assembler, label: str) -> float:
    local = sum(fem.assemble_scalar(compiled).real for compiled in assembler.compile(form))
    if not np.isfinite(value := float(summed(assembler.comm, local))):
        raise ValueError(f"{label} is not finite. Check it for NaN and for division by zero.")
    return value
