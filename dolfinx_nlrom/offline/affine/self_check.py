"""Compares the affine terms with the user's own forms, assembled as they are written.

The written side shares nothing with splitting and translation: DOLFINx assembles the user's form
with the user's Parameters set to the values, and UFL evaluates the thetas. A matrix is compared by
its action on a fixed random vector: see `FormAction`. The two sides are compared row by row and in
the scaling of the dofs, so that a stiff region or a field in large units does not hide another.

This file chooses a few points of the box, and sum_comparison.py compares the two sides at each.
"""

from collections.abc import Callable

import numpy as np

from ...common.progress import progress_bar
from ...parameters.expressions import Expression, Program
from ...parameters.sampling import draw
from ..discrete.assembly.assembler import Assembler
from ..discrete.parallel import broadcast
from ..symbolic.forms import WrittenTerm
from ..symbolic.translation import Translator
from .compiler_checks import refuse_wrong_branches, warn_of_mixed_rules
from .remainders import TINY
from .sum_comparison import CheckedPart, SumComparison, TermWithParts, label_of_sum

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
        terms = [entry.term for entry in written]
        points = self._choose_points(written)
        with progress_bar(f"checking {label_of_sum(terms)}", len(points), self.comm.rank) as bar:
            comparison = SumComparison(written, merged, self.translator, self.assembler)
            comparison.use_previews()
            for index, row in enumerate(points):
                is_defined = comparison.check_at(row)
                if index == 0 and is_defined:
                    with self.translator.parameters_at(row):
                        for term in terms:
                            warn_of_mixed_rules(term, self.assembler)
                bar.update()
        return comparison.difference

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
