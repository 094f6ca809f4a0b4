"""Compares the affine terms with the user's own forms, assembled as they are written.

The written side shares nothing with splitting and translation: DOLFINx assembles the user's form
with the user's Parameters set to the values, and UFL evaluates the thetas. A matrix is compared by
its action on a fixed random vector: see `FormAction`. The two sides are compared row by row and in
the scaling of the dofs, so that a stiff region or a field in large units does not hide another.

At a few points of the box, each written term is held against the sum of its parts, and the whole
sum against the merged terms. The measure of a difference is

    max over the rows i of  |affine_i - written_i| / scale_i,

where scale_i is the sum of the absolute values in that row, plus a share of that of the whole sum.
Above `FAULT_THRESHOLD` it is a fault, unless it is shown to be rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...parameters.expressions import Expression, Program
from ...parameters.sampling import draw
from ..discrete.assembly.assembled_form import AssembledForm, FormAction
from ..discrete.assembly.assembler import Assembler, CompiledForm
from ..discrete.matrix import linear_combination
from ..discrete.parallel import broadcast, global_max
from ..symbolic.forms import WrittenTerm
from ..symbolic.translation import Translator
from .compiler_checks import FAULT_THRESHOLD, refuse_wrong_branches, warn_of_mixed_rules
from .remainders import TINY

# Rounding changes wholly when the parameters move by these shares of their ranges, and a fault
# hardly at all.
_NUDGES = (1e-7, 2.3e-7, -1.7e-7)
# A difference that is within this factor of its own change under a nudge is rounding.
_NOISE_FACTOR = 16
# A term may also differ by this share of what the whole sum may, since its own rows can cancel.
_SHARE_OF_SUM = 1 / 32
# The points of the comparison are chosen among so many samples.
_CANDIDATE_COUNT = 256
# The candidates move towards the centre by this share, so that no comparison of a parameter with an
# end of its range is a tie.
_INSET = 1e-3
# The candidates start with two random points, which suffice where only thetas have parameters.
_RANDOM_POINT_COUNT = 2
# With the two corners that follow, they are the points of every other comparison.
_BASIC_POINT_COUNT = 4
# Further points are added up to this number. Each costs an assembly of the written forms.
_MAX_POINT_COUNT = 8
# A part gets a point of its own if, at the others, it has under this share of its greatest weight.
_VISIBLE_SHARE = 1e-2
# A term without arguments may differ by so many times the bound on the rounding of its parts.
_CONSTANT_MARGIN = 4


class CheckedPart(NamedTuple):
    """A part theta * form of a sum, as the self-check sees it.

    Attributes:
        theta: The factor that depends on the parameters alone.
        action: Gives the action of the form at a row of parameter values.
    """

    theta: Expression
    action: Callable[[np.ndarray], FormAction]

    @classmethod
    def fixed(cls, theta: Expression, form: AssembledForm) -> "CheckedPart":
        """Return the part for a ``form`` without parameters."""
        action = form.action  # The part must not keep the form's matrix alive.
        return cls(theta, lambda _row: action)


class TermWithParts(NamedTuple):
    """A term as the user wrote it, and what it was split into.

    Attributes:
        term: The written term.
        parts: The parts, whose sum should be the term.
        fixed_action: The action of the term's form if that has no parameter, which spares
            assembling it again. Else None.
    """

    term: WrittenTerm
    parts: list[CheckedPart]
    fixed_action: FormAction | None


class SelfCheck:
    """Checks one sum of terms after another. All methods are collective.

    Attributes:
        translator: Knows the parameters, and sets the user's Parameters to given values.
        assembler: Assembles forms on the problem's dofs, and has the scales of those.
        comm: The mesh's communicator.
    """

    def __init__(self, translator: Translator, assembler: Assembler) -> None:
        self.translator = translator
        self.assembler = assembler
        self.comm = assembler.comm
        box = translator.box
        samples = draw(box, _CANDIDATE_COUNT, np.random.default_rng(1))
        rows = np.vstack([samples[-_RANDOM_POINT_COUNT:], box.lower, box.upper, samples])
        rows = rows + _INSET * (box.centre - rows)
        self._candidates = rows[box.allows(rows)]

    @property
    def basic_points(self) -> np.ndarray:
        """Four rows of parameter values: two random points and two corners, if they are allowed."""
        return self._candidates[:_BASIC_POINT_COUNT]

    def check_sum(self, written: list[TermWithParts], merged: list[CheckedPart]) -> float:
        """Refuse a sum unless each ``written`` term equals its parts, and all equal ``merged``.

        Returns:
            The largest difference of the whole sum that has passed for rounding, relative to its
            row.
        """
        refuse_wrong_branches(self.translator, self.assembler)
        if not written:
            return 0.0
        comparison = _SumComparison(written, merged, self.translator, self.assembler)
        difference = 0.0
        for index, row in enumerate(self._choose_points(written)):
            actions = comparison.written_actions(row)
            if not np.isfinite(global_max(self.comm, actions[-1].sizes)):
                continue  # The split may be defined where the form is not, as p / p is.
            if index == 0:
                with self.translator.parameters_at(row):
                    for entry in written:
                        warn_of_mixed_rules(entry.term, self.assembler)
            difference = max(difference, comparison.check_at(row, actions))
        return difference

    def check_constant(
        self,
        term: WrittenTerm,
        value: Expression,
        rounding: Expression,
        assemble: Callable[[], float],
    ) -> None:
        """Refuse the ``value`` that was read for a term without arguments, unless it is as written.

        Args:
            term: The written term.
            value: The sum of its parts, as an expression of the parameters.
            rounding: A bound on the rounding in ``value``.
            assemble: Integrates the term's form at the present values of the Parameters.
        """
        translator = self.translator
        for row in self.basic_points:
            as_read, allowed = Program.of([value, rounding])(row[None])[0]
            with translator.parameters_at(row):
                as_written = assemble() * translator.evaluate_with_ufl(term.factor, row[None])[0]
            if abs(as_read - as_written) > _CONSTANT_MARGIN * allowed:
                raise ValueError(
                    f"{term.label} was read as {as_read:.15g}, and is {as_written:.15g} as "
                    f"written, at {translator.box.describe(row)}. Give it as pairs (theta, form)."
                )

    def _choose_points(self, written: list[TermWithParts]) -> np.ndarray:
        """Return the rows of parameter values at which a sum is compared.

        If its forms have no parameters, these are two random points. Else two corners follow, and
        then points where the thetas that the others leave small stand out.
        """
        parts = [part for entry in written for part in entry.parts]
        thetas = abs(Program.of([part.theta for part in parts])(self._candidates))
        is_finite = np.isfinite(thetas).all(axis=1)
        rows, thetas = self._candidates[is_finite], thetas[is_finite]

        was_split = any(entry.fixed_action is None for entry in written)
        count = _BASIC_POINT_COUNT if was_split else _RANDOM_POINT_COUNT
        chosen = list(range(min(len(rows), count)))
        if was_split and chosen and parts:
            chosen = _with_points_for_hidden_parts(chosen, thetas)
        return broadcast(self.comm, rows[chosen])


def _with_points_for_hidden_parts(chosen: list[int], thetas: np.ndarray) -> list[int]:
    """Return the ``chosen`` points, and one more for each part that hardly counts at them.

    ``thetas`` (points, parts) has absolute values. The weight of a part at a point is its theta
    over that theta's peak, as a share of the sum of these ratios. The new point is where the weight
    is greatest, such as inside a rare branch of a conditional.
    """
    weights = thetas / np.maximum(thetas.max(axis=0), TINY)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), TINY)
    chosen = list(chosen)
    for part_weights in weights.T:
        is_hidden = part_weights[chosen].max() < _VISIBLE_SHARE * part_weights.max()
        if is_hidden and len(chosen) < _MAX_POINT_COUNT:
            chosen.append(int(part_weights.argmax()))
    return chosen


class _SumComparison:
    """The two sides of one sum, at any parameter values. All methods are collective.

    There is one comparison for each written term, and a last one for the whole sum. An ``index``
    counts these.
    """

    def __init__(
        self,
        written: list[TermWithParts],
        merged: list[CheckedPart],
        translator: Translator,
        assembler: Assembler,
    ) -> None:
        self._written = written
        self._translator = translator
        self._assembler = assembler
        self._is_bilinear = len(written[0].term.form.arguments()) == 2
        self._compiled = [
            assembler.compile(entry.term.form) if entry.fixed_action is None else []
            for entry in written
        ]
        self._parts = [*(entry.parts for entry in written), merged]
        labels = [entry.term.label for entry in written]
        # The terms a[0], a[1], ... have the sum a.
        label_of_sum = labels[0].rpartition("[")[0] if len(labels) > 1 else labels[0]
        self._labels = [*labels, label_of_sum]

    def written_actions(self, row: np.ndarray) -> list[FormAction]:
        """Return the action of each term as written, and then that of their sum."""
        with self._translator.parameters_at(row), np.errstate(all="ignore"):
            actions = [
                self._written_action(entry, compiled, row)
                for entry, compiled in zip(self._written, self._compiled)
            ]
            return [*actions, linear_combination(np.ones(len(actions)), actions)]

    def check_at(self, row: np.ndarray, written_actions: list[FormAction]) -> float:
        """Refuse a fault at ``row``, and return the relative difference of the whole sum there."""
        comm = self._assembler.comm
        sizes_of_sum = written_actions[-1].sizes
        if not self._is_bilinear:
            sizes_of_sum = self._assembler.load_rounding(sizes_of_sum)
        for index, written in enumerate(written_actions):
            affine = self._affine_action(index, row)
            differences = affine.values - written.values
            scale = np.maximum(affine.sizes, written.sizes) + _SHARE_OF_SUM * sizes_of_sum
            scale = np.maximum(scale, TINY)
            excess = global_max(comm, abs(differences) / scale)
            if excess > FAULT_THRESHOLD and not self._is_rounding(
                index, row, differences, scale, excess
            ):
                raise ValueError(
                    f"The affine terms of {self._labels[index]} differ from it as written by "
                    f"{excess:.1e} of a row, at {self._translator.box.describe(row)}, so no "
                    "bound would hold. Give it as pairs (theta, form) with fixed forms."
                )
        # The loop has ended with the whole sum.
        return global_max(comm, abs(differences) / (scale + sizes_of_sum))

    def _is_rounding(
        self, index: int, row: np.ndarray, differences: np.ndarray, scale: np.ndarray, excess: float
    ) -> bool:
        """Whether a nudge of the parameters changes the ``differences`` by about their own size.

        That size is ``excess``, the largest of them over the ``scale`` of its row.
        """
        box = self._translator.box
        for nudged in row + np.outer(_NUDGES, box.upper - box.lower):
            affine = self._affine_action(index, nudged)
            nudged_differences = affine.values - self.written_actions(nudged)[index].values
            change = global_max(self._assembler.comm, abs(nudged_differences - differences) / scale)
            if excess <= _NOISE_FACTOR * change < np.inf:
                return True
        return False

    def _written_action(
        self, entry: TermWithParts, compiled: list[CompiledForm], row: np.ndarray
    ) -> FormAction:
        """Return the action of a written term. The Parameters must have been set to ``row``."""
        action = entry.fixed_action
        if action is None:
            action = self._assembler.action(self._assembler.assemble_on_all_dofs(compiled))
        return action * self._translator.evaluate_with_ufl(entry.term.factor, row[None])[0]

    def _affine_action(self, index: int, row: np.ndarray) -> FormAction:
        """Return the action of the sum of the parts in one comparison."""
        parts = self._parts[index]
        thetas = Program.of([part.theta for part in parts])(row[None])[0]
        zeros = np.zeros(self._assembler.dofs.space.local_size)
        action = FormAction(values=zeros, sizes=zeros, majorant=zeros)
        for part, theta in zip(parts, thetas):
            if theta:
                action = action + part.action(row) * theta
        return action
