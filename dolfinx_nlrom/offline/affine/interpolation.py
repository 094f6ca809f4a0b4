"""Empirical interpolation of a coefficient in which parameters and x cannot be separated.

The interpolant is written in its cardinal basis. Its thetas are then the coefficient's own
formula at the magic points, so the online stage needs no further data. Its forms are combinations
of the user's form at the chosen parameter values, so they share its quadrature.
"""

import functools
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ...common.progress import logger
from ...parameters.expressions import ZERO, Expression, Program, number, times, total
from ..discrete.assembly.assembler import AssembledForm, Assembler, FormAction
from ..discrete.assembly.measures import integration_entities, quadrature_rule
from ..discrete.matrix import linear_combination
from ..discrete.numbering import input_cell_indices, keyed_noise
from ..discrete.parallel import allgather, global_sum, on_root
from ..solvers.inner_product import InnerProduct
from ..symbolic import magic_points
from ..symbolic.forms import WrittenTerm
from ..symbolic.inseparable_coefficient import InseparableCoefficient
from ..symbolic.translation import Translator


def _extreme(name: str, items: list[Expression]) -> Expression:
    return functools.reduce(lambda a, b: (name, a, b), items) if items else ZERO


class NonAffineTerm:
    """``term.theta`` times ``term.form`` with the scalar ``varying`` in its integrand. Collective.

    Attributes:
        theta: The factor that depends on the parameters alone.
    """

    def __init__(
        self,
        term: WrittenTerm,
        varying: ufl.core.expr.Expr,
        translator: Translator,
        assembler: Assembler,
    ) -> None:
        self.theta, self.label, self._assembler = term.theta, term.label, assembler
        self.box, self.tuning = translator.box, translator.tuning
        msh = assembler.dofs.space.V.mesh
        sides = {
            n.side() for n in unique_pre_traversal(varying) if isinstance(n, ufl.classes.Restricted)
        }
        if len(sides) > 1:
            raise ValueError(
                f"{term.label} has a non-affine coefficient that mixes the two sides of a facet. "
                "Restrict each side on its own, as avg(k) does, or write it as affine terms."
            )
        self._formula = InseparableCoefficient(varying, translator, term.label)
        self._table = _leaf_values(
            self._formula.leaves, term.form, assembler, self.tuning.search_points
        )
        self._interpolants: dict[float, Interpolant] = {}
        # Private copies, so that the user's values are neither changed nor read again.
        integrals = [
            i.reconstruct(integrand=varying * i.integrand()) for i in term.form.integrals()
        ]
        form = ufl.Form(integrals)
        copies = {function: function.copy() for function in form.coefficients()}
        for constant in dict.fromkeys([*form.constants(), *translator.parameters]):
            copies[constant] = fem.Constant(msh, constant.value.copy())
        self._constants = [copies[parameter] for parameter in translator.parameters]
        self._form = assembler.compile(ufl.replace(form, copies))

    def at(self, point: int) -> Expression:
        """The coefficient at one of the points that the search looks at."""
        return self._formula.theta_at(self._table[point])

    def to_within(self, tol: float) -> "Interpolant":
        """The interpolant whose error is ``tol`` of the coefficient's peak, if there is one."""
        if tol not in self._interpolants:
            magic = on_root(
                self._assembler.comm, lambda: self._formula.find_magic_points(self._table, tol)
            )
            logger.info(
                "%s: %d terms interpolate to %.1e", self.label, len(magic.points), magic.error
            )
            self._interpolants[tol] = Interpolant(self, magic, tol)
        return self._interpolants[tol]

    def assemble(self, row: np.ndarray) -> AssembledForm:
        """The form as written, without ``theta``, at the parameter values ``row``. Collective."""
        self._move_to(row)
        return self._assembler(self._form, self.label)

    def action(self, row: np.ndarray) -> FormAction:
        """The `FormAction` of that form, which is quicker. Collective."""
        self._move_to(row)
        return self._assembler.action(self._assembler.assemble_on_all_dofs(self._form))

    def _move_to(self, row: np.ndarray) -> None:
        for constant, value in zip(self._constants, row):
            constant.value = value


class Interpolant:
    """The affine approximation of ``part`` at the ``magic`` points. Collective.

    Attributes:
        terms: Pairs of a theta and an assembled form.
        shortfall: What it reached, in words, if that is not ``tol``. Else None.
    """

    def __init__(self, part: NonAffineTerm, magic: magic_points.MagicPoints, tol: float) -> None:
        self._part, self._found, self.shortfall = part, magic, None
        steps: list[AssembledForm] = []
        for j, (row, weights) in enumerate(zip(magic.samples, magic.lower)):
            form = part.assemble(row)
            step = linear_combination([1, *-weights[:j]], [form, *steps]) * (1 / weights[j])
            # The rounding of the differences cancels, and `error` measures what is left.
            action = (form.action * (1 / abs(weights).max()))._replace(values=step.action.values)
            steps.append(replace(step, action=action))
        self._values = [part.at(point) for point in magic.points]
        self._shapes = [
            linear_combination(row[m:], steps[m:]) for m, row in enumerate(magic.cardinal)
        ]
        self.terms = [(times(part.theta, g), form) for g, form in zip(self._values, self._shapes)]
        if magic.error > tol:
            reached = f"{magic.error:.1e} with {len(magic.points)} terms"
            self.shortfall = f"Interpolating {part.label} reached {reached}"

    def error(self, product: InnerProduct) -> Expression:
        """An estimate of the norm of the form less its interpolant. Collective.

        It is the coefficient's error, from fresh parameters and from check points evaluated
        online, times the form's measured sensitivity to the coefficient.
        """
        found, values = self._found, Program.of(self._values)
        if not self.terms:
            return ZERO
        size = _extreme("max", [("abs", value) for value in self._values])
        # The form's own size stands in for errors that the measured ones do not resemble.
        row = found.samples[0]
        sensitivity = (
            product.estimate_norm(self._part.assemble(row).free) / abs(values(row[None])).max()
        )
        error = found.error
        for row, miss in zip(found.worst_samples, found.worst_errors):
            weights = values(row[None])[0]
            missed = product.estimate_norm(
                linear_combination([1, *-weights], [self._part.assemble(row), *self._shapes]).free
            )
            scale = max(miss, 1e-13 * abs(weights).max(), 1e-300)
            sensitivity = max(sensitivity, missed / scale)
        misses = [times(number(max(error, 1e-13)), size)]
        for point, weights in zip(found.check_points, found.check_weights):
            others = [times(number(-w), value) for w, value in zip(weights, self._values)]
            misses.append(("abs", total([self._part.at(point), *others])))
        return times(
            number(self._part.tuning.safety_factor * sensitivity),
            ("abs", self._part.theta),
            _extreme("max", misses),
        )

    def minorant(self) -> tuple[Expression, AssembledForm] | None:
        """If the coefficient is positive: the form at the centre, and the least multiple of it.

        For a semidefinite form and a positive ``theta`` the pair lies below the term, so it can
        replace the many sign-changing terms in the search for a coercivity bound.
        """
        found, centre = self._found, self._part.box.centre
        if not len(found.lowest_points):
            return None
        values = [self._part.at(point) for point in found.lowest_points]
        ratios = [times(number(1 / c), g) for g, c in zip(values, Program.of(values)(centre)[0])]
        least = times(number(0.95 * found.lowest_share), self._part.theta, _extreme("min", ratios))
        return least, self._part.assemble(centre[0])


def _leaf_values(
    leaves: list[ufl.core.expr.Expr], form: ufl.Form, assembler: Assembler, max_points: int
) -> np.ndarray:
    """The distinct values (points, leaves) of ``leaves`` at quadrature points, on every rank."""
    msh = assembler.dofs.space.V.mesh
    names = input_cell_indices(msh)
    tables = [np.empty((0, len(leaves)))]
    for integral in form.integrals():
        found, points = integration_entities(integral, msh), quadrature_rule(integral, msh, 8)[0]
        cells = found if found.ndim == 1 else found[:, 0]
        found, cells = found[cells < len(names)], cells[cells < len(names)]
        share = max_points / max(float(global_sum(msh.comm, len(cells))) * len(points), 1)
        found = np.ascontiguousarray(found[abs(keyed_noise(names[cells])) <= share])
        tables.append(assembler.compile_evaluator(leaves, points)(found).reshape(-1, len(leaves)))
    table = np.vstack(allgather(msh.comm, np.vstack(tables)))
    return np.unique(table, axis=0) if len(table) else np.ones((1, len(leaves)))
