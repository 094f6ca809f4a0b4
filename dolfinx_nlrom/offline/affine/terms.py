"""An operator or a load as a sum of assembled affine terms."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import ufl

from ...online.box import Box
from ...online.expressions import Expression, Program, normalize, number, times, total
from ...training.sampling import draw
from ..discrete.assembly import Assembled, Assembler
from ..discrete.matrix import combine
from ..solvers.inner_product import ALLOWANCE, InnerProduct
from ..symbolic.forms import Written
from ..symbolic.splitting import split
from .interpolation import Interpolated
from .self_check import Piece, SelfCheck, Split


class Source(NamedTuple):
    """``factor`` times a UFL ``form``: a part of an assembled term."""

    factor: float
    form: ufl.Form
    assembler: Assembler


@dataclass(eq=False)
class Term:
    """``theta`` times ``form``, which is the sum of the scaled UFL forms in ``sources``."""

    theta: Expression
    form: Assembled
    sources: list[Source] = field(default_factory=list)


class AffineSum:
    """Splits, assembles, merges and checks the ``written`` terms. Collective.

    Attributes:
        exact: The terms that are affine as written. No two have proportional thetas.
        interpolated: The parts that are not.
        terms: The exact terms, and then those that approximate the interpolated parts.
        allowance: The relative error to allow for in their entries.
    """

    def __init__(self, written: list[Written], check: SelfCheck, tol: float) -> None:
        translator, assembler = check.translator, check.assembler
        merged: dict[Expression, Term] = {}
        self.interpolated: list[Interpolated] = []
        splits = []
        for term in written:
            pieces, fixed = [], None
            for (inner, varying), form in split(term.form, translator, term.label).items():
                scale, theta = normalize(times(term.theta, inner))
                if scale == 0 or form.empty():
                    continue
                if varying is not None:
                    whole = replace(term, theta=times(term.theta, inner), form=form)
                    self.interpolated.append(
                        Interpolated(whole, varying, translator, assembler, tol)
                    )
                    pieces.append(_varying_piece(self.interpolated[-1]))
                    continue
                part = assembler(assembler.compile(form), term.label)
                fixed = part.action if form is term.form else None
                part = part * scale
                pieces.append(_fixed_piece(theta, part))
                if theta in merged:
                    merged[theta].form += part
                source = Source(scale, form, assembler)
                merged.setdefault(theta, Term(theta, part)).sources.append(source)
            splits.append(Split(term, pieces, fixed))
        every = list(merged.values())
        self.exact = [term for term in every if assembler.largest_entry(term.form)]
        _balance(self.exact, translator.box, assembler, written)
        pieces = [_fixed_piece(term.theta, term.form) for term in every]
        difference = check.terms(splits, pieces + [*map(_varying_piece, self.interpolated)])
        # The check sees a row through one random combination, so about a quarter of its error.
        self.allowance = max(ALLOWANCE, 4 * difference)
        self.terms = self.exact + [Term(*pair) for part in self.interpolated for pair in part.terms]
        self.thetas = [term.theta for term in self.terms]
        self._names, self._program = translator.box.names, Program.of(self.thetas)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The thetas (n, terms) at ``values`` (n, S)."""
        return self._program.finite(values, self._names)

    def as_written(self, row: np.ndarray) -> Assembled | None:
        """The sum at the parameter values ``row`` (S,), without interpolation. Collective."""
        weights = list(self.coefficients(row[None])[0, : len(self.exact)])
        forms = [term.form for term in self.exact]
        for part in self.interpolated:
            weights.append(Program.of([part.theta])(row[None])[0, 0])
            forms.append(part.assemble(row))
        return combine(weights, forms) if forms else None

    def interpolation_error(self, product: InnerProduct) -> Expression:
        """An estimate of the norm of what interpolation leaves out. Collective."""
        return total([part.error(product) for part in self.interpolated])


def _fixed_piece(theta: Expression, form: Assembled) -> Piece:
    action = form.action
    return Piece(theta, lambda _: action)


def _varying_piece(part: Interpolated) -> Piece:
    return Piece(part.theta, part.action)


def _balance(terms: list[Term], box: Box, assembler: Assembler, written: list[Written]) -> None:
    """Keep the numbers where their squares neither overflow nor vanish, or refuse them."""
    thetas = Program.of([term.theta for term in terms])(draw(box, 64, np.random.default_rng(0)))
    sizes = []
    for term, peak in zip(terms, np.nan_to_num(abs(thetas), posinf=0).max(axis=0).tolist()):
        sizes.append(peak * assembler.largest_entry(term.form))
        if peak and not 1e-20 < peak < 1e20:
            term.theta, term.form = times(number(1 / peak), term.theta), term.form * peak
            term.sources = [s._replace(factor=peak * s.factor) for s in term.sources]
    if any(sizes) and not 1e-60 < max(sizes) < 1e60:
        raise ValueError(
            f"{written[0].label.partition('[')[0]} has entries of the size {max(sizes):.0e}, which "
            "is too extreme for floating point. Change the units."
        )
