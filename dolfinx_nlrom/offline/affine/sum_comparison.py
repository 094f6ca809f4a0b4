"""One sum of the self-check beside its written terms, at one point after another.

Each written term is held against the sum of its parts, and the whole sum against the merged terms.
The measure of a difference is

    max over the rows i of  |affine_i - written_i| / scale_i,

where scale_i is the sum of the absolute values in that row, plus a share of that of the whole sum.
Above `FAULT_THRESHOLD` it is a fault, unless it is shown to be rounding.

A large form's action can be had without its matrix: see written_forms.py. That *quick* comparison
has scales that are no larger, and can only pass a point. The matrices decide wherever

- it finds a fault, or a difference well above those that the matrices have shown, since a vector
  is rounded otherwise than a matrix;
- a part counts that no comparison of matrices has had, since the compiler's faults differ too.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...parameters.expressions import Expression, Program
from ..discrete.assembly.assembled_form import AssembledForm, FormAction
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import ROUNDING, linear_combination
from ..discrete.parallel import global_any, global_max
from ..symbolic.forms import WrittenTerm
from ..symbolic.translation import Translator
from .compiler_checks import FAULT_THRESHOLD
from .remainders import TINY
from .written_forms import WrittenForm

# Rounding changes wholly when the parameters move by these shares of their ranges, and a fault
# hardly at all.
_NUDGES = (1e-7, 2.3e-7, -1.7e-7)
# A difference that is within this factor of its own change under a nudge is rounding.
_NOISE_FACTOR = 16
# A term may also differ by this share of what the whole sum may, since its own rows can cancel.
_SHARE_OF_SUM = 1 / 32
# A quick comparison may find so many times the difference of the matrices. It raises the allowance
# by this factor at most.
_QUICK_MARGIN = 2
# It may always find this much. On a large mesh it finds about two roundings, and matrices over one.
_QUICK_ROUNDING = 3 * ROUNDING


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


class _Mismatch(NamedTuple):
    """How the two sides of one comparison differ.

    Attributes:
        differences: The affine action less the written one, in each row.
        scale: What each of them is held against.
        excess: The largest ratio of the two, on any rank.
    """

    differences: np.ndarray
    scale: np.ndarray
    excess: float


class SumComparison:
    """The two sides of one sum, at any parameter values. All methods are collective.

    There is one comparison for each written term, and a last one for the whole sum. An ``index``
    counts these.

    Attributes:
        difference: The largest difference of the whole sum that has passed so far, relative to its
            row.
    """

    def __init__(
        self,
        written: list[TermWithParts],
        merged: list[CheckedPart],
        translator: Translator,
        assembler: Assembler,
    ) -> None:
        self.difference = 0.0
        self._written = written
        self._translator = translator
        self._assembler = assembler
        self._is_bilinear = len(written[0].term.form.arguments()) == 2
        self._least_entries = translator.tuning.large_form_entries
        self._may_be_large = (
            self._is_bilinear and assembler.dofs.space.element_entries >= self._least_entries
        )
        # The forms that have to be assembled at each point, by the index of their term.
        self._forms = {
            index: WrittenForm(entry.term.form, assembler)
            for index, entry in enumerate(written)
            if entry.fixed_action is None
        }
        self._parts = [*(entry.parts for entry in written), merged]
        terms = [entry.term for entry in written]
        self._labels = [*(term.label for term in terms), label_of_sum(terms)]

        # What the comparisons of matrices have found, and which parts of those forms they have had.
        self._matrix_difference = 0.0
        self._unseen_thetas = [part.theta for index in self._forms for part in self._parts[index]]
        self._has_compared_matrices = False

    def use_previews(self) -> None:
        """Count the previews of large forms as a comparison of matrices, if they pass it.

        They refuse nothing, since they are at the centre of the box, where conditions have ties.
        """
        previews = {
            index: self._assembler.previewed_action(self._written[index].term.form)
            for index in self._forms
        }
        kept = {index: preview for index, preview in previews.items() if preview is not None}
        if not (self._may_be_large and kept and len(kept) == len(previews)):
            return
        row = next(iter(kept.values())).row  # The terms of a sum are previewed together.
        actions = self._with_factors({i: preview.action for i, preview in kept.items()}, row)
        difference = self._difference_without_fault(row, actions)
        if np.isfinite(difference):
            self._note_matrices(row, actions, difference)

    def check_at(self, row: np.ndarray) -> bool:
        """Refuse a fault at ``row``, and return whether the written sum is defined there."""
        if self._passes_quickly(row):
            return True
        actions = self._written_actions(row, WrittenForm.action)
        if not np.isfinite(global_max(self._assembler.comm, actions[-1].sizes)):
            return False  # The split may be defined where the form is not, as p / p is.
        for index, mismatch in enumerate(self._mismatches(row, actions)):
            if mismatch.excess > FAULT_THRESHOLD and not self._is_rounding(index, row, mismatch):
                raise ValueError(
                    f"The affine terms of {self._labels[index]} differ from it as written by "
                    f"{mismatch.excess:.1e} of a row, at {self._translator.box.describe(row)}, so "
                    "no bound would hold. Give it as pairs (theta, form) with fixed forms."
                )
        # The loop has ended with the whole sum.
        self._note_matrices(row, actions, self._relative_difference(mismatch, actions[-1]))
        return True

    def _passes_quickly(self, row: np.ndarray) -> bool:
        """Whether ``row`` passes without the matrices of the large forms."""
        if not any(form.uses_vector for form in self._forms.values()):
            return False
        if global_any(self._assembler.comm, Program.of(self._unseen_thetas)(row[None]) != 0):
            return False
        actions = self._written_actions(row, WrittenForm.quick_action)
        difference = self._difference_without_fault(row, actions)
        if difference > max(_QUICK_MARGIN * self._matrix_difference, _QUICK_ROUNDING):
            return False
        self.difference = max(self.difference, difference)
        return True

    def _note_matrices(self, row: np.ndarray, actions: list[FormAction], difference: float) -> None:
        """Record that the written ``actions`` of the matrices at ``row`` have passed."""
        self.difference = max(self.difference, difference)
        self._matrix_difference = max(self._matrix_difference, difference)
        if not self._may_be_large:
            return
        values = Program.of(self._unseen_thetas)(row[None])[0]
        self._unseen_thetas = [theta for theta, x in zip(self._unseen_thetas, values) if x == 0]
        if not self._has_compared_matrices:
            for index, form in self._forms.items():
                form.use_vector_if_large(actions[index].sizes, self._least_entries)
        self._has_compared_matrices = True

    def _difference_without_fault(self, row: np.ndarray, actions: list[FormAction]) -> float:
        """Return the relative difference of the whole sum, or infinity if there may be a fault."""
        with np.errstate(all="ignore"):
            for mismatch in self._mismatches(row, actions):
                if mismatch.excess > FAULT_THRESHOLD:
                    return np.inf
        return self._relative_difference(mismatch, actions[-1])

    def _mismatches(self, row: np.ndarray, actions: list[FormAction]) -> Iterator[_Mismatch]:
        """Compare each of the written ``actions`` at ``row`` with that of its parts."""
        sizes_of_sum = self._rounding_sizes(actions[-1])
        for index, written in enumerate(actions):
            affine = self._affine_action(index, row)
            differences = affine.values - written.values
            scale = np.maximum(affine.sizes, written.sizes) + _SHARE_OF_SUM * sizes_of_sum
            scale = np.maximum(scale, TINY)
            excess = global_max(self._assembler.comm, abs(differences) / scale)
            yield _Mismatch(differences, scale, excess)

    def _relative_difference(self, mismatch: _Mismatch, written_sum: FormAction) -> float:
        """Return the ``mismatch`` of the whole sum, as a share of the sizes of both sides."""
        sizes = mismatch.scale + self._rounding_sizes(written_sum)
        return global_max(self._assembler.comm, abs(mismatch.differences) / sizes)

    def _rounding_sizes(self, action: FormAction) -> np.ndarray:
        """Return the scale of the rounding in each row of a written ``action``."""
        return action.sizes if self._is_bilinear else self._assembler.load_rounding(action.sizes)

    def _is_rounding(self, index: int, row: np.ndarray, mismatch: _Mismatch) -> bool:
        """Whether a nudge of the parameters changes the differences by about their own size."""
        box = self._translator.box
        for nudged in row + np.outer(_NUDGES, box.upper - box.lower):
            affine = self._affine_action(index, nudged)
            written = self._written_actions(nudged, WrittenForm.action)[index]
            changes = abs(affine.values - written.values - mismatch.differences)
            change = global_max(self._assembler.comm, changes / mismatch.scale)
            if mismatch.excess <= _NOISE_FACTOR * change < np.inf:
                return True
        return False

    def _written_actions(
        self, row: np.ndarray, assemble: Callable[[WrittenForm], FormAction]
    ) -> list[FormAction]:
        """Return the action of each term as written, and then that of their sum."""
        with self._translator.parameters_at(row), np.errstate(all="ignore"):
            of_forms = {index: assemble(form) for index, form in self._forms.items()}
        return self._with_factors(of_forms, row)

    def _with_factors(self, of_forms: dict[int, FormAction], row: np.ndarray) -> list[FormAction]:
        """Return the `_written_actions`, given those ``of_forms`` that are not fixed, by index."""
        actions = []
        with np.errstate(all="ignore"):
            for index, entry in enumerate(self._written):
                action = of_forms.pop(index) if entry.fixed_action is None else entry.fixed_action
                factor = self._translator.evaluate_with_ufl(entry.term.factor, row[None])[0]
                actions.append(action * factor)
            return [*actions, linear_combination(np.ones(len(actions)), actions)]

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


def label_of_sum(terms: Sequence[WrittenTerm]) -> str:
    """Return what messages call the sum of one or more ``terms``: a[0], a[1], ... make a."""
    return terms[0].label.rpartition("[")[0] if len(terms) > 1 else terms[0].label
