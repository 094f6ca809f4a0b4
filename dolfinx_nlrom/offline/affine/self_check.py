"""Compares the affine terms with the user's own forms, assembled as they are written.

The written side shares nothing with splitting and translation: DOLFINx assembles the user's form
with the user's Parameters set to the values, and UFL evaluates the thetas. The two sides are
compared row by row, so that a stiff region does not hide a soft one.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ...online.expressions import Expression, Program
from ...training.sampling import draw
from ..discrete.assembly import Action, Assembler
from ..discrete.matrix import ROUNDING, combine
from ..discrete.parallel import broadcast, largest
from ..symbolic import quadrature
from ..symbolic.forms import Written
from ..symbolic.translation import Translator

# A larger difference, relative to the row, is a fault. A smaller one passes for rounding: whole
# numbers up to 1,000 in an exponent cause that much. It then enters the bound.
_FAULT = 1e-12
# A term may also differ by this share of what the whole sum may, since its own rows can cancel.
_BESIDE = 1 / 32
_MOST_ROWS = 8


class Piece(NamedTuple):
    """A ``theta``, and the `Action` of its form at the parameter values (S,)."""

    theta: Expression
    action: Callable[[np.ndarray], Action]


class Split(NamedTuple):
    """A written ``term`` and its ``pieces``. ``fixed`` is its form's, if that has no parameter."""

    term: Written
    pieces: list[Piece]
    fixed: Action | None


class SelfCheck:
    """Checks one sum of terms after another, the operator first. All methods are collective.

    Attributes:
        difference: The largest difference that has passed, relative to the sizes in its row.
    """

    def __init__(self, translator: Translator, assembler: Assembler) -> None:
        self.translator, self.assembler, self.comm = translator, assembler, assembler.comm
        self.difference = 0.0
        self._stiffness = np.ones(assembler.dofs.space.owned)
        box = translator.box
        drawn = draw(box, 256, np.random.default_rng(1))
        # Just inside the box, where no comparison with an end of a range is a tie.
        rows = np.vstack([drawn[-2:], box.lower, box.upper, drawn])
        self._candidates = rows + 1e-9 * (box.centre - rows)

    def scales(self, sizes: np.ndarray) -> np.ndarray:
        """The scale of the rounding in each entry of a vector with the entries ``sizes``.

        An entry may be all that is left of large contributions that cancel. So each gets the
        size of the largest, in the units in which the operator's rows have equal sizes.
        """
        root = np.sqrt(self._stiffness)
        return sizes + root * largest(self.comm, sizes[root > 0] / root[root > 0])

    def terms(self, splits: list[Split], merged: list[Piece]) -> None:
        """Refuse ``splits`` unless each is the sum of its pieces, and all that of ``merged``."""
        if not splits:
            return
        bilinear = len(splits[0].term.form.arguments()) == 2
        compiled = [[] if s.fixed else self.assembler.compile(s.term.form) for s in splits]
        every = [piece for split in splits for piece in split.pieces]
        for k, row in enumerate(self._rows(every, any(compiled))):
            with self._parameters_at(row):
                written = [
                    s.fixed or self.assembler.action(self.assembler.on_all_dofs(forms))
                    for s, forms in zip(splits, compiled)
                ]
                factors = [self.translator.evaluate(s.term.factor, row[None])[0] for s in splits]
                with np.errstate(all="ignore"):
                    total = combine(factors, written)
                if not np.isfinite(largest(self.comm, total.sizes)):
                    continue  # The split may be defined where the form is not, as p / p is.
                if bilinear and not k:
                    self._stiffness = total.sizes
                whole = total.sizes if bilinear else self.scales(total.sizes)
                for split, factor, action in zip(splits, factors, written):
                    if not k:
                        self._check_rules(split.term, action, bilinear)
                    self._compare(split.term.label, split.pieces, action * factor, whole, row)
            name = splits[0].term.label.rpartition("[")[0] if len(splits) > 1 else None
            found = self._compare(name or splits[0].term.label, merged, total, whole, row)
            self.difference = max(self.difference, found)

    def conditions(self) -> None:
        """Refuse Dirichlet data that is not what the user's conditions set, one after another."""
        dofs = self.assembler.dofs
        program = Program.of(dofs.thetas)
        for row in self._candidates[:4] if dofs.conditions else ():
            expected = np.full(dofs.space.with_ghosts, np.nan)
            factors = [self.translator.evaluate(c.factor, row[None])[0] for c in dofs.conditions]
            thetas = program(row[None])[0]
            if not np.isfinite([*factors, *thetas]).all():
                continue
            with self._parameters_at(row):
                for factor, condition in zip(factors, dofs.conditions):
                    condition.bc.set(expected, alpha=factor)
            expected, found = expected[: dofs.space.owned], dofs.data @ thetas
            found[dofs.free] = np.nan
            slack = abs(dofs.data) @ self._theta_noise(program, row)
            wrong = ~np.isclose(found, expected, _FAULT, slack, equal_nan=True)
            if largest(self.comm, wrong):
                raise ValueError(
                    "bcs: the Dirichlet data that was read is not what the conditions set at "
                    f"{self.translator.box.describe(row)}. Give each as a pair (theta, bc) whose "
                    "bc has fixed data."
                )

    def _rows(self, pieces: list[Piece], split: bool) -> np.ndarray:
        """Two random points and two corners. Then, if forms were ``split``, points where the
        thetas that these leave small stand out."""
        rows = self._candidates
        thetas = abs(Program.of([piece.theta for piece in pieces])(rows))
        finite = np.isfinite(thetas).all(axis=1)
        rows, thetas = rows[finite], thetas[finite]
        chosen = list(range(min(len(rows), 4 if split else 2)))
        if split and chosen and pieces:
            shares = thetas / np.maximum(thetas.max(axis=0), 1e-300)
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            for column in shares.T:
                if column[chosen].max() < 1e-2 * column.max() and len(chosen) < _MOST_ROWS:
                    chosen.append(int(column.argmax()))
        return broadcast(self.comm, rows[chosen])

    @contextmanager
    def _parameters_at(self, row: np.ndarray) -> Iterator[None]:
        parameters = self.translator.parameters
        before = [parameter.value.copy() for parameter in parameters]
        try:
            for parameter, value in zip(parameters, row):
                parameter.value = value
            yield
        finally:
            for parameter, value in zip(parameters, before):
                parameter.value = value

    def _theta_noise(self, program: Program, row: np.ndarray) -> np.ndarray:
        """How far each theta moves if each parameter does by a few units in the last place."""
        steps = 4 * ROUNDING * np.diag(row)
        moved = program(np.vstack([row + steps, row - steps]))
        return np.nansum(abs(moved - program(row[None])), axis=0)

    def _compare(
        self,
        label: str,
        pieces: Sequence[Piece],
        written: Action,
        whole: np.ndarray,
        row: np.ndarray,
    ) -> float:
        """The largest difference relative to ``whole``, if it is no fault."""
        program = Program.of([piece.theta for piece in pieces])
        found, slack = written * 0.0, np.zeros(len(whole))
        for piece, theta, moved in zip(
            pieces, program(row[None])[0], self._theta_noise(program, row)
        ):
            if theta or moved:
                action = piece.action(row)
                found, slack = found + action * theta, slack + moved * action.sizes
        difference = abs(found.values - written.values)
        scale = np.maximum(np.maximum(found.sizes, written.sizes) + _BESIDE * whole, 1e-300)
        excess = largest(self.comm, (difference - slack) / scale)
        if excess > _FAULT:
            raise ValueError(
                f"The affine terms of {label} differ from it as written by {excess:.1e} of a row, "
                f"at {self.translator.box.describe(row)}, so no bound would hold. Write whole "
                "numbers in it as floats, remove large offsets that cancel, or give it as pairs "
                "(theta, form) whose forms have no parameter."
            )
        return largest(self.comm, difference / (scale + whole))

    def _check_rules(self, term: Written, by_rule: Action, bilinear: bool) -> None:
        """Warn if DOLFINx's assembly of the whole form is not the sum of its integrals."""
        if len(quadrature.by_rule(term.form)) < 2:
            return
        assembler = self.assembler
        found = assembler.action(assembler.on_all_dofs(assembler.compile(term.form, whole=True)))
        scale = np.maximum(by_rule.sizes if bilinear else self.scales(by_rule.sizes), 1e-300)
        excess = largest(self.comm, abs(found.values - by_rule.values) / scale)
        if excess > _FAULT:
            warnings.warn(
                f"DOLFINx assembles {term.label} to something other than the sum of its "
                f"integrals, by {excess:.1e} of a row: FFCx mixes up its quadrature rules. The "
                "model follows the sum. In your own code, assemble each rule on its own.",
                stacklevel=6,
            )
