"""Compares the affine terms with the user's own forms, assembled as they are written.

The written side shares nothing with splitting and translation: DOLFINx assembles the user's form
with the user's Parameters set to the values, and UFL evaluates the thetas. The two sides are
compared row by row and in the scaling of the dofs, so that a stiff region or a field in large units
does not hide another.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl

from ...common.warning import warn_user
from ...parameters.expressions import Expression, Program
from ...parameters.sampling import draw
from ..discrete.assembly.assembler import Assembler, FormAction
from ..discrete.matrix import linear_combination
from ..discrete.parallel import broadcast, global_max, global_sum
from ..symbolic import quadrature
from ..symbolic.forms import WrittenTerm
from ..symbolic.translation import Translator

# A larger difference, relative to the row, is a fault unless it is shown to be rounding.
_FAULT = 1e-12
# Rounding changes wholly when the parameters move by these shares of their ranges, and a fault
# hardly at all. A difference within `_NOISE` times that change is rounding.
_NUDGES, _NOISE = (1e-7, 2.3e-7, -1.7e-7), 16
# A term may also differ by this share of what the whole sum may, since its own rows can cancel.
_BESIDE = 1 / 32
_MOST_ROWS = 8


class Piece(NamedTuple):
    """A ``theta``, and the `FormAction` of its form at the parameter values (S,)."""

    theta: Expression
    action: Callable[[np.ndarray], FormAction]


class Split(NamedTuple):
    """A written ``term`` and its ``pieces``. ``fixed`` is its form's, if that has no parameter."""

    term: WrittenTerm
    pieces: list[Piece]
    fixed: FormAction | None


class SelfCheck:
    """Checks one sum of terms after another. All methods are collective."""

    def __init__(self, translator: Translator, assembler: Assembler) -> None:
        self.translator, self.assembler, self.comm = translator, assembler, assembler.comm
        box = translator.box
        drawn = draw(box, 256, np.random.default_rng(1))
        # Inside the box, where no comparison with an end of a range is a tie.
        rows = np.vstack([drawn[-2:], box.lower, box.upper, drawn])
        rows = rows + 1e-3 * (box.centre - rows)
        self.candidates = rows[box.allows(rows)]

    def terms(self, splits: list[Split], merged: list[Piece]) -> float:
        """Refuse ``splits`` unless each is the sum of its pieces, and all that of ``merged``.

        Returns the largest difference that has passed for rounding, relative to its row.
        """
        self._roots()
        if not splits:
            return 0.0
        bilinear, difference = len(splits[0].term.form.arguments()) == 2, 0.0
        compiled = [[] if s.fixed else self.assembler.compile(s.term.form) for s in splits]
        labels = [split.term.label for split in splits]
        labels.append(labels[0].rpartition("[")[0] if len(splits) > 1 else labels[0])
        pieces = [*(split.pieces for split in splits), merged]

        def written(row: np.ndarray) -> list[FormAction]:
            """Each term as written, and then their sum."""
            with self.translator.parameters_at(row), np.errstate(all="ignore"):
                actions = [
                    (s.fixed or self.assembler.action(self.assembler.assemble_on_all_dofs(forms)))
                    * self.translator.evaluate_with_ufl(s.term.factor, row[None])[0]
                    for s, forms in zip(splits, compiled)
                ]
                return [*actions, linear_combination(np.ones(len(actions)), actions)]

        for k, row in enumerate(self._rows([p for s in splits for p in s.pieces], any(compiled))):
            actions = written(row)
            whole = actions[-1].sizes
            if not np.isfinite(global_max(self.comm, whole)):
                continue  # The split may be defined where the form is not, as p / p is.
            if not k:
                with self.translator.parameters_at(row):
                    for split in splits:
                        self._check_rules(split.term, bilinear)
            whole = whole if bilinear else self.assembler.load_rounding(whole)
            for i, action in enumerate(actions):
                affine = self._evaluate(pieces[i], row)
                misses = affine.values - action.values
                scale = np.maximum(np.maximum(affine.sizes, action.sizes) + _BESIDE * whole, 1e-300)
                excess = global_max(self.comm, abs(misses) / scale)
                if excess > _FAULT and not any(
                    excess <= _NOISE * global_max(self.comm, abs(other - misses) / scale) < np.inf
                    for near in self._near(row)
                    for other in [self._evaluate(pieces[i], near).values - written(near)[i].values]
                ):
                    raise ValueError(
                        f"The affine terms of {labels[i]} differ from it as written by "
                        f"{excess:.1e} of a row, at {self.translator.box.describe(row)}, so no "
                        "bound would hold. Give it as pairs (theta, form) with fixed forms."
                    )
            difference = max(difference, global_max(self.comm, abs(misses) / (scale + whole)))
        return difference

    def constant(
        self,
        term: WrittenTerm,
        value: Expression,
        rounding: Expression,
        assemble: Callable[[], float],
    ) -> None:
        """Refuse a ``value`` of a ``term`` without arguments that is not what it assembles to."""
        for row in self.candidates[:4]:
            found, allowed = Program.of([value, rounding])(row[None])[0]
            with self.translator.parameters_at(row):
                expected = assemble() * self.translator.evaluate_with_ufl(term.factor, row[None])[0]
            if abs(found - expected) > 4 * allowed:
                raise ValueError(
                    f"{term.label} was read as {found:.15g}, and is {expected:.15g} as written, "
                    f"at {self.translator.box.describe(row)}. Give it as pairs (theta, form)."
                )

    def _near(self, row: np.ndarray) -> np.ndarray:
        box = self.translator.box
        return row + np.outer(_NUDGES, box.upper - box.lower)

    def _evaluate(self, pieces: list[Piece], row: np.ndarray) -> FormAction:
        thetas = Program.of([piece.theta for piece in pieces])(row[None])[0]
        zero = FormAction(*np.zeros((3, self.assembler.dofs.space.local_size)))
        return sum((p.action(row) * theta for p, theta in zip(pieces, thetas) if theta), zero)

    def _roots(self) -> None:
        """Refuse a root that DOLFINx takes on the other side of its branch cut somewhere."""
        msh = self.assembler.dofs.space.V.mesh
        cell = np.arange(
            min(msh.topology.index_map(msh.topology.dim).size_local, 1), dtype=np.int32
        )
        while self.translator.roots_on_cut:
            node, (label, value, rows) = self.translator.roots_on_cut.popitem()
            parts = [ufl.imag(node), ufl.SpatialCoordinate(msh)[0]]  # x gives it a mesh.
            evaluate = self.assembler.compile_evaluator(parts, np.zeros((1, msh.topology.dim)))
            rows = rows[:: len(rows) // 1024 + 1]
            wrong = np.zeros(len(rows))
            for k, (real, imag) in enumerate(Program.of(value)(rows) if len(cell) else ()):
                with self.translator.parameters_at(rows[k]):
                    wrong[k] = abs(evaluate(cell)[0, 0, 0] - imag) > 1e-6 * np.hypot(real, imag)
            if (wrong := global_sum(self.comm, wrong)).any():
                raise ValueError(
                    f"{label} has `{node!s:.80}`, whose argument z is negative at "
                    f"{self.translator.box.describe(rows[wrong.argmax()])}. DOLFINx leaves the "
                    "principal branch there, by the sign of a zero. Choose the branch yourself: "
                    "give z an imaginary part, or write ufl.sqrt(abs(z)) * "
                    "ufl.conditional(ufl.lt(ufl.real(z), 0), 1j, 1)."
                )

    def _rows(self, pieces: list[Piece], split: bool) -> np.ndarray:
        """Two random points and two corners. Then, if forms were ``split``, points where the
        thetas that these leave small stand out."""
        rows = self.candidates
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

    def _check_rules(self, term: WrittenTerm, bilinear: bool) -> None:
        """Warn if DOLFINx's assembly of the whole form is not the sum of its integrals."""
        if len(quadrature.split_by_rule(term.form)) < 2:
            return
        assembler = self.assembler
        by_rule, as_one_form = (
            assembler.action(assembler.assemble_on_all_dofs(assembler.compile(term.form, whole)))
            for whole in (False, True)
        )
        scale = np.maximum(
            by_rule.sizes if bilinear else self.assembler.load_rounding(by_rule.sizes), 1e-300
        )
        excess = global_max(self.comm, abs(as_one_form.values - by_rule.values) / scale)
        if excess > _FAULT:
            warn_user(
                f"DOLFINx assembles {term.label} to something other than the sum of its "
                f"integrals, by {excess:.1e} of a row: FFCx mixes up its quadrature rules. The "
                "model follows the sum. In your own code, assemble each rule on its own."
            )
