"""Empirical interpolation of a coefficient in which parameters and x cannot be separated.

The interpolant is written in its cardinal basis. Its thetas are then the coefficient's own
formula at the magic points, so the online stage needs no further data. Its forms are combinations
of the user's form at the chosen parameter values, so they share its quadrature.
"""

import functools
import warnings

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ...online.expressions import ZERO, Expression, Program, number, substitute, times, total
from ...training import magic_points
from ...training.progress import logger
from ..discrete.assembly import Action, Assembled, Assembler
from ..discrete.matrix import combine
from ..discrete.measures import entities
from ..discrete.numbering import cell_names, noise
from ..discrete.parallel import from_all, in_step, on_root, summed
from ..solvers.inner_product import InnerProduct
from ..symbolic.forms import Written
from ..symbolic.translation import Translator

# The search looks at about this many quadrature points, spread over the integration domain.
_POINTS = 20_000
_SAFETY = 2.0


def _extreme(name: str, items: list[Expression]) -> Expression:
    return functools.reduce(lambda a, b: (name, a, b), items) if items else ZERO


class Interpolated:
    """``term.theta`` times ``term.form`` with the scalar ``varying`` in its integrand. Collective.

    Attributes:
        theta: The factor that depends on the parameters alone.
        terms: The affine approximation, as pairs of a theta and an assembled form.
    """

    def __init__(
        self,
        term: Written,
        varying: ufl.core.expr.Expr,
        translator: Translator,
        assembler: Assembler,
        tol: float,
    ) -> None:
        self.theta, self._label, self._assembler = term.theta, term.label, assembler
        self._box = translator.box
        msh = assembler.dofs.space.V.mesh
        sides = {
            n.side() for n in unique_pre_traversal(varying) if isinstance(n, ufl.classes.Restricted)
        }
        if len(sides) > 1:
            raise ValueError(
                f"{term.label} has a non-affine coefficient that mixes the two sides of a facet. "
                "Restrict each side on its own, as avg(k) does, or write it as affine terms."
            )
        leaves: dict[ufl.core.expr.Expr, int] = {}
        first = len(self._box.names)
        formula = translator.translate(
            varying,
            term.label,
            lambda leaf: ("parameter", first + leaves.setdefault(leaf, len(leaves))),
        )
        table = _leaf_values(list(leaves), term.form, assembler)
        self._found = found = on_root(msh.comm, lambda: self._search(formula, table, tol))
        self._at = lambda point: substitute(formula, first, table[point])
        logger.info("%s: %d terms interpolate to %.1e", term.label, len(found.points), found.error)
        if found.error > tol:
            warnings.warn(
                f"Interpolating {term.label} reached {found.error:.1e} with {len(found.points)} "
                f"terms, not interpolation_tol = {tol:g}. The error bound includes this. Narrow "
                "the ranges, smooth the coefficient, or raise interpolation_tol.",
                stacklevel=4,
            )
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
        snapshots = [self.assemble(row) for row in found.samples]
        self._values = [self._at(point) for point in found.points]
        self._shapes = [combine(row, snapshots) for row in found.cardinal]
        self.terms = [(times(self.theta, g), form) for g, form in zip(self._values, self._shapes)]

    def _search(
        self, formula: Expression, table: np.ndarray, tol: float
    ) -> magic_points.MagicPoints:
        program = Program.of([formula])

        def evaluate(samples: np.ndarray) -> np.ndarray:
            inputs = np.hstack([np.empty((len(table), samples.shape[1])), table])
            values = np.empty((len(samples), len(table)))
            for row, sample in zip(values, samples):
                inputs[:, : len(sample)] = sample
                row[:] = program(inputs)[:, 0]
                if not np.isfinite(row).all():
                    raise ValueError(
                        f"A coefficient of {self._label} is not finite at "
                        f"{self._box.describe(sample)}. Narrow the parameter ranges."
                    )
            return values

        return magic_points.search(evaluate, self._box, tol)

    def assemble(self, row: np.ndarray) -> Assembled:
        """The form as written, without ``theta``, at the parameter values ``row``. Collective."""
        self._move_to(row)
        return self._assembler(self._form, self._label)

    def action(self, row: np.ndarray) -> Action:
        """The `Action` of that form, which is quicker. Collective."""
        self._move_to(row)
        return self._assembler.action(self._assembler.on_all_dofs(self._form))

    def _move_to(self, row: np.ndarray) -> None:
        for constant, value in zip(self._constants, row):
            constant.value = value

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
        sensitivity = product.size(self.assemble(row).free) / abs(values(row[None])).max()
        error = found.error
        for row, miss in zip(found.worst, found.worst_errors):
            weights = values(row[None])[0]
            missed = product.size(combine([1, *-weights], [self.assemble(row), *self._shapes]).free)
            scale = max(miss, 1e-13 * abs(weights).max(), 1e-300)
            sensitivity = max(sensitivity, missed / scale)
        misses = [times(number(max(error, 1e-13)), size)]
        for point, weights in zip(found.checks, found.check_weights):
            others = [times(number(-w), value) for w, value in zip(weights, self._values)]
            misses.append(("abs", total([self._at(point), *others])))
        return times(number(_SAFETY * sensitivity), ("abs", self.theta), _extreme("max", misses))

    def minorant(self) -> tuple[Expression, Assembled] | None:
        """If the coefficient is positive: the form at the centre, and the least multiple of it.

        For a semidefinite form and a positive ``theta`` the pair lies below the term, so it can
        replace the many sign-changing terms in the search for a coercivity bound.
        """
        found, centre = self._found, self._box.centre
        if not len(found.lowest):
            return None
        values = [self._at(point) for point in found.lowest]
        ratios = [times(number(1 / c), g) for g, c in zip(values, Program.of(values)(centre)[0])]
        least = times(number(0.95 * found.lowest_share), self.theta, _extreme("min", ratios))
        return least, self.assemble(centre[0])


def _leaf_values(
    leaves: list[ufl.core.expr.Expr], form: ufl.Form, assembler: Assembler
) -> np.ndarray:
    """The distinct values (points, leaves) of ``leaves`` at quadrature points, on every rank."""
    msh = assembler.dofs.space.V.mesh
    names, tdim = cell_names(msh), msh.topology.dim
    tables = [np.empty((0, len(leaves)))]
    for integral in form.integrals():
        cell = msh.basix_cell()
        found = entities(integral, msh)
        if found.ndim == 2:
            cell = basix.cell.subentity_types(cell)[tdim - 1][0]
        metadata = integral.metadata()
        if metadata.get("quadrature_rule") == "custom":
            points = np.asarray(metadata["quadrature_points"], dtype=float)
        elif cell.name == "point":
            points = np.zeros((1, 0))
        elif metadata.get("quadrature_rule") == "vertex":
            points = basix.geometry(cell)
        else:
            points = basix.make_quadrature(cell, min(metadata["quadrature_degree"], 8))[0]
        cells = found if found.ndim == 1 else found[:, 0]
        found, cells = found[cells < len(names)], cells[cells < len(names)]
        share = _POINTS / max(float(summed(msh.comm, len(cells))) * len(points), 1)
        found = np.ascontiguousarray(found[abs(noise(names[cells])) <= share])
        options = assembler.compiler_options()
        in_step(msh.comm)
        expression = fem.Expression(ufl.as_vector(leaves), points, msh.comm, **options)
        tables.append(expression.eval(msh, found).reshape(-1, len(leaves)))
    table = np.vstack(from_all(msh.comm, np.vstack(tables)))
    return np.unique(table, axis=0) if len(table) else np.ones((1, len(leaves)))
