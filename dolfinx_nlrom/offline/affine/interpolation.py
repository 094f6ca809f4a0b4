"""Empirical interpolation of a coefficient in which parameters and x cannot be separated.

A form that is linear in such a coefficient g(x, mu) is made affine by

    g(x, mu)  ~  sum_m g(x_m, mu) c_m(x),

where the x_m are the *magic points* that symbolic/magic_points.py finds, and the cardinal function
c_m is one at x_m and zero at the others. The thetas of the interpolant are then the coefficient's
own formula at the magic points, so the online stage needs no further data. Each c_m is a
combination of the coefficient at some parameter values mu_j. So its form is that combination of the
user's form at the mu_j, and shares its quadrature.
"""

import functools
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ...common.progress import logger, progress_bar
from ...common.timing import timed_step
from ...parameters.expressions import ZERO, Expression, Program, number, times, total
from ..discrete.assembly.assembled_form import AssembledForm, FormAction
from ..discrete.assembly.assembler import Assembler
from ..discrete.assembly.measures import integration_entities, quadrature_rule
from ..discrete.matrix import linear_combination
from ..discrete.numbering import input_cell_indices, keyed_noise
from ..discrete.parallel import allgather, global_sum, on_root
from ..solvers.inner_product import InnerProduct
from ..symbolic.forms import WrittenTerm
from ..symbolic.inseparable_coefficient import InseparableCoefficient
from ..symbolic.magic_points import MagicPoints
from ..symbolic.translation import Translator
from .remainders import TINY

# The search looks at the points of quadrature rules up to this degree. A higher one would spend
# the same number of points on fewer cells.
_MAX_SEARCH_DEGREE = 8
# A relative error of an interpolant below this is rounding, so none is taken to be smaller.
_LEAST_ERROR = 1e-13
# The least ratio of a coefficient to its central value is known from samples only. The minorant
# takes this share of it, and a smaller one would be safer and less sharp.
_MINORANT_MARGIN = 0.95


class NonAffineTerm:
    """A term theta(mu) * form(mu), whose integrand has a coefficient g(x, mu). Collective.

    Args:
        term: The theta, and the form without the coefficient.
        coefficient: The scalar g, by which the form's integrand is multiplied.
        translator: Knows the parameters.
        assembler: Assembles the form.

    Attributes:
        theta: The factor that depends on the parameters alone.
        label: What messages call the term.
        box: The parameters.
        tuning: The tuning of the interpolation.
    """

    def __init__(
        self,
        term: WrittenTerm,
        coefficient: ufl.core.expr.Expr,
        translator: Translator,
        assembler: Assembler,
    ) -> None:
        self.theta = term.theta
        self.label = term.label
        self.box = translator.box
        self.tuning = translator.tuning
        self._assembler = assembler
        self._interpolants: dict[float, Interpolant] = {}
        self._last_action: tuple[np.ndarray, FormAction] | None = None

        _refuse_mixed_sides(coefficient, term.label)
        self._coefficient = InseparableCoefficient(coefficient, translator, term.label)
        self._search_points = _sample_leaves(
            self._coefficient.leaves, term.form, assembler, self.tuning.search_points
        )
        integrals = [
            integral.reconstruct(integrand=coefficient * integral.integrand())
            for integral in term.form.integrals()
        ]
        form, self._parameter_copies = _copy_data(ufl.Form(integrals), translator, assembler)
        self._compiled = assembler.compile(form)

    def coefficient_at(self, point: int) -> Expression:
        """Return g(x, mu) as an expression of mu, at the search point x with this index."""
        return self._coefficient.theta_at(self._search_points[point])

    def interpolant(self, tol: float) -> "Interpolant":
        """Return the interpolant whose error is ``tol`` of the coefficient's peak. Collective.

        If there is none, the best that was found is returned, with a ``shortfall``.
        """
        if tol not in self._interpolants:
            comm = self._assembler.comm
            with progress_bar("interpolation", rank=comm.rank), timed_step("interpolation"):
                magic = on_root(
                    comm,
                    lambda: self._coefficient.find_magic_points(self._search_points, tol),
                )
                logger.info(
                    "%s: %d terms interpolate to %.1e", self.label, len(magic.points), magic.error
                )
                self._interpolants[tol] = Interpolant(self, magic, tol)
        return self._interpolants[tol]

    def assemble(self, row: np.ndarray) -> AssembledForm:
        """Return the form, without ``theta``, at one ``row`` of parameter values. Collective."""
        self._set_parameters(row)
        return self._assembler.assemble_compiled(self._compiled, self.label)

    def action(self, row: np.ndarray) -> FormAction:
        """Return the action of the form of `assemble`, which is quicker to get. Collective."""
        # The self-check asks twice at each point: for the written term, and for the whole sum.
        if self._last_action is None or not np.array_equal(row, self._last_action[0]):
            self._set_parameters(row)
            full = self._assembler.assemble_on_all_dofs(self._compiled)
            self._last_action = (row, self._assembler.action(full))
        return self._last_action[1]

    def _set_parameters(self, row: np.ndarray) -> None:
        for constant, value in zip(self._parameter_copies, row):
            constant.value = value


class Interpolant:
    """The affine approximation of a non-affine ``term`` at the ``magic`` points. Collective.

    Attributes:
        terms: For each magic point x_m, the pair of theta(mu) g(x_m, mu) and the form of c_m.
        shortfall: Words for the error that it reached, if that is above ``tol``. Else None.
    """

    def __init__(self, term: NonAffineTerm, magic: MagicPoints, tol: float) -> None:
        self._term = term
        self._magic = magic
        self._cardinal_forms = _assemble_cardinal_forms(term, magic)
        self._magic_values = [term.coefficient_at(point) for point in magic.points]
        self.terms = [
            (times(term.theta, value), form)
            for value, form in zip(self._magic_values, self._cardinal_forms)
        ]
        self.shortfall: str | None = None
        if magic.error > tol:
            reached = f"{magic.error:.1e} with {len(magic.points)} terms"
            self.shortfall = f"Interpolating {term.label} reached {reached}"

    def error(self, product: InnerProduct) -> Expression:
        """Return an estimate of the norm of the term less its interpolant. Collective.

        It is the product of a safety factor, the form's measured sensitivity to its coefficient,
        |theta|, and the coefficient's error.
        """
        if not self.terms:
            return ZERO
        factor = self._term.tuning.safety_factor * self._sensitivity(product)
        return times(number(factor), ("abs", self._term.theta), self._coefficient_error())

    def _sensitivity(self, product: InnerProduct) -> float:
        """Estimate the norm of the form's error for a unit error in its coefficient. Collective.

        Both errors are measured at the fresh parameters where the coefficient's is largest. The
        form's own norm over the coefficient's size stands in for errors that these do not resemble.
        """
        magic = self._magic
        values_at = Program.of(self._magic_values)
        first_sample = magic.samples[0]
        form_norm = product.estimate_norm(self._term.assemble(first_sample).free)
        sensitivity = form_norm / abs(values_at(first_sample[None])).max()
        for row, coefficient_error in zip(magic.worst_samples, magic.worst_errors):
            values = values_at(row[None])[0]
            form_error = product.estimate_norm(self._form_less_interpolant(row, values).free)
            scale = max(coefficient_error, _LEAST_ERROR * abs(values).max(), TINY)
            sensitivity = max(sensitivity, form_error / scale)
        return sensitivity

    def _form_less_interpolant(self, row: np.ndarray, magic_values: np.ndarray) -> AssembledForm:
        forms = [self._term.assemble(row), *self._cardinal_forms]
        return linear_combination([1, *-magic_values], forms)

    def _coefficient_error(self) -> Expression:
        """Return an estimate of the largest error of the coefficient, as an expression of mu.

        It is the largest of the errors at the check points, which a query evaluates, and of the
        relative error at fresh parameters times the coefficient's peak over the magic points.
        """
        magic = self._magic
        peak = _fold("max", [("abs", value) for value in self._magic_values])
        errors = [times(number(max(magic.error, _LEAST_ERROR)), peak)]
        for point, weights in zip(magic.check_points, magic.check_weights):
            subtracted = [times(number(-w), value) for w, value in zip(weights, self._magic_values)]
            errors.append(("abs", total([self._term.coefficient_at(point), *subtracted])))
        return _fold("max", errors)

    def minorant(self) -> tuple[Expression, AssembledForm] | None:
        """Return a theta and a form whose product lies below the term, or None. Collective.

        The form is the term's at the centre of the box, and the new theta is the term's times the
        least ratio g(x, mu) / g(x, centre) over x. So there is none unless g is positive. For a
        semidefinite form and a positive theta the pair lies below the term. It can then replace
        the many terms of both signs in the search for a coercivity bound.
        """
        magic, centre = self._magic, self._term.box.centre
        if not len(magic.lowest_points):
            return None
        values = [self._term.coefficient_at(point) for point in magic.lowest_points]
        central_values = Program.of(values)(centre)[0]
        ratios = [
            times(number(1 / central), value) for value, central in zip(values, central_values)
        ]
        margin = number(_MINORANT_MARGIN * magic.lowest_share)
        theta = times(margin, self._term.theta, _fold("min", ratios))
        return theta, self._term.assemble(centre[0])


def _assemble_cardinal_forms(term: NonAffineTerm, magic: MagicPoints) -> list[AssembledForm]:
    """Return the form of each cardinal function c_m. Collective.

    With the notation of `MagicPoints`, the forms of the q_j come by forward substitution from

        form(mu_j) = sum over i <= j of lower[j, i] form(q_i),

    and then c_m = sum over j >= m of cardinal[m, j] q_j.
    """
    q_forms: list[AssembledForm] = []
    for j, (row, weights) in enumerate(zip(magic.samples, magic.lower)):
        snapshot = term.assemble(row)
        q_form = linear_combination([1, *-weights[:j]], [snapshot, *q_forms]) * (1 / weights[j])
        # The rounding of the differences cancels, and `Interpolant.error` measures what is left.
        # So the sizes of the rows are those of the snapshot, and not the sum of the summands'.
        scaled_action = snapshot.action * (1 / abs(weights).max())
        action = scaled_action._replace(values=q_form.action.values)
        q_forms.append(replace(q_form, action=action))
    return [
        linear_combination(weights[m:], q_forms[m:]) for m, weights in enumerate(magic.cardinal)
    ]


def _fold(operation: str, operands: list[Expression]) -> Expression:
    """Return the "min" or the "max" of one or more ``operands``."""
    return functools.reduce(lambda left, right: (operation, left, right), operands)


def _refuse_mixed_sides(coefficient: ufl.core.expr.Expr, label: str) -> None:
    """Refuse a ``coefficient`` on interior facets that reads the cells of both sides."""
    nodes = unique_pre_traversal(coefficient)
    sides = {node.side() for node in nodes if isinstance(node, ufl.classes.Restricted)}
    if len(sides) > 1:
        raise ValueError(
            f"{label} has a non-affine coefficient that mixes the two sides of a facet. "
            "Restrict each side on its own, as avg(k) does, or write it as affine terms."
        )


def _copy_data(
    form: ufl.Form, translator: Translator, assembler: Assembler
) -> tuple[ufl.Form, list[fem.Constant]]:
    """Return ``form`` with copies of its Functions and Constants, and the copy of each Parameter.

    The form is assembled long after the problem was made. With copies, the user's values are
    neither changed nor read again.
    """
    msh = assembler.dofs.space.V.mesh
    copies = {function: function.copy() for function in form.coefficients()}
    for constant in dict.fromkeys([*form.constants(), *translator.parameters]):
        copies[constant] = fem.Constant(msh, constant.value.copy())
    return ufl.replace(form, copies), [copies[parameter] for parameter in translator.parameters]


def _sample_leaves(
    leaves: list[ufl.core.expr.Expr], form: ufl.Form, assembler: Assembler, max_points: int
) -> np.ndarray:
    """Return the search points: the distinct values (points, leaves) of a coefficient's ``leaves``.

    The leaves are its parts that depend on x and have no parameter. They are evaluated at about
    ``max_points`` quadrature points of each integral of ``form``. The cells are chosen by their
    numbers in the input mesh, so the result is the same on any number of ranks. Every rank gets
    all of it. Collective.
    """
    msh = assembler.dofs.space.V.mesh
    input_indices = input_cell_indices(msh)
    tables = [np.empty((0, len(leaves)))]
    for integral in form.integrals():
        entities = integration_entities(integral, msh)
        points, _ = quadrature_rule(integral, msh, _MAX_SEARCH_DEGREE)
        cells = entities if entities.ndim == 1 else entities[:, 0]
        is_owned = cells < len(input_indices)
        entities, cells = entities[is_owned], cells[is_owned]

        point_count = float(global_sum(msh.comm, len(cells))) * len(points)
        share = max_points / max(point_count, 1)
        is_chosen = abs(keyed_noise(input_indices[cells])) <= share
        evaluate = assembler.compile_evaluator(leaves, points)
        values = evaluate(np.ascontiguousarray(entities[is_chosen]))
        tables.append(values.reshape(-1, len(leaves)))

    table = np.vstack(allgather(msh.comm, np.vstack(tables)))
    if not len(table):  # The form integrates over nothing, so any point will do.
        return np.ones((1, len(leaves)))
    return np.unique(table, axis=0)
