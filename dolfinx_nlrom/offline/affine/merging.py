"""As few affine terms as a sum really has, by the rank of its thetas and of its forms."""

from typing import NamedTuple

import numpy as np

from ...parameters.box import Box
from ...parameters.expressions import Expression, Program, number, times, total
from ...parameters.sampling import draw
from ..discrete.assembly.assembler import AssembledForm, Assembler
from ..discrete.matrix import ROUNDING, Matrix, linear_combination
from ..discrete.parallel import gather, global_max, on_root
from ..symbolic.dependence import LinearRelations, relations_among_columns, relations_among_thetas
from . import remainders

Pair = tuple[Expression, AssembledForm]
# A relation among forms may miss by this share of a row, which is the rounding of a few sums.
_SAME = 64 * ROUNDING
# Where the merged thetas cancel, the miss is a larger share of what is left. This is its limit.
_SAME_AFTER_CANCELLING = 256 * ROUNDING
_TINY = 1e-300


class Merged(NamedTuple):
    """The ``terms``, and the largest share of a row by which their sum ``misses`` the old one."""

    terms: list[Pair]
    misses: float


def fewest(terms: list[Pair], box: Box, assembler: Assembler) -> Merged:
    """Terms with the same sum, whose forms are independent and whose thetas are. Collective."""
    misses = 0.0
    while len(terms) > 1:
        count = len(terms)
        thetas, forms = zip(*terms)
        (kept, weights), miss = _among_forms(terms, box, assembler)
        terms = [
            (total([times(number(w), t) for w, t in zip(row, thetas) if w]), forms[k])
            for k, row in zip(kept, weights)
        ]
        thetas, forms = zip(*terms)
        kept, weights = on_root(assembler.comm, lambda: relations_among_thetas(list(thetas), box))  # noqa: B023
        terms = [
            (thetas[k], linear_combination(row[row != 0], [f for f, w in zip(forms, row) if w]))
            for k, row in zip(kept, weights)
        ]
        misses += miss
        if len(terms) == count:
            break
    return Merged(terms, misses)


def _among_forms(
    terms: list[Pair], box: Box, assembler: Assembler
) -> tuple[LinearRelations, float]:
    """The relations among the forms of ``terms`` that hold entry by entry, and the share of a row
    that their sum loses by them."""
    thetas, forms = zip(*terms)
    relations = _suggested_relations(forms, assembler)
    if len(relations.kept) == len(forms):
        return relations, 0.0
    misses = _misses(forms, relations, assembler)
    failed = ~(misses <= _SAME)
    values = Program.of(thetas)(np.vstack([box.centre, draw(box, 64, np.random.default_rng(0))]))
    values = values[np.isfinite(values).all(axis=1)]
    while True:
        relations, misses[failed] = relations.also_keeping(failed), 0
        each, together = _losses(forms, values, relations, misses, assembler)
        if not (failed := each > _SAME_AFTER_CANCELLING).any():
            return relations, together


def _suggested_relations(forms: tuple[AssembledForm, ...], assembler: Assembler) -> LinearRelations:
    """The relations among the forms' actions on a random vector.

    They only suggest those of the forms: on few dofs, the actions of independent matrices are
    dependent too.
    """
    comm, scales = assembler.comm, assembler.scales ** (1 + isinstance(forms[0].free, Matrix))
    table = np.stack([form.action.values / scales for form in forms], axis=1)
    sizes = np.stack([form.action.sizes / scales for form in forms], axis=1)
    peaks = np.array([global_max(comm, column) for column in sizes.T])
    # All rows are made alike, but entries that are all rounding must not be blown up.
    table /= np.maximum((sizes / peaks).max(axis=1), 1e-3)[:, None]
    triangles = gather(comm, np.linalg.qr(table, mode="r"))
    return on_root(comm, lambda: relations_among_columns(np.vstack(triangles)))


def _misses(
    forms: tuple[AssembledForm, ...], relations: LinearRelations, assembler: Assembler
) -> np.ndarray:
    """For each form, the share of the summands' sizes by which its relation misses it."""
    misses, is_bilinear = np.zeros(len(forms)), isinstance(forms[0].free, Matrix)
    reach = remainders.reach_of_data(forms if is_bilinear else (), assembler)
    for j in sorted(set(range(len(forms))) - set(relations.kept)):
        used = np.flatnonzero(relations.weights[:, j])
        weights = np.append(-1, relations.weights[used, j])
        summands = [forms[j], *(forms[relations.kept[k]] for k in used)]
        remainder = linear_combination(weights, summands)
        if is_bilinear:
            columns = linear_combination(
                abs(weights), [f.free.transpose_or_self().majorant() for f in summands]
            )
            misses[j] = remainders.share_of_bilinear(remainder, columns, reach, assembler)
        else:
            misses[j] = remainders.share_of_linear(remainder, assembler)
    return misses


def _losses(
    forms: tuple[AssembledForm, ...],
    thetas: np.ndarray,
    relations: LinearRelations,
    misses: np.ndarray,
    assembler: Assembler,
) -> tuple[np.ndarray, float]:
    """The share of the merged sum that each relation's miss is, and that all are together.

    It is the largest of any row, at any of the samples ``thetas`` (m, terms).
    """
    inexact, each, together = np.flatnonzero(misses), np.zeros(len(forms)), 0.0
    if not len(inexact):
        return each, together
    sizes = np.array([form.action.sizes for form in forms])
    kept = sizes[relations.kept]
    dropped = misses[inexact, None] * (sizes[inexact] + abs(relations.weights.T[inexact]) @ kept)
    for row in thetas:
        merged = abs(relations.weights @ row) @ kept
        if not isinstance(forms[0].free, Matrix):
            merged = assembler.load_rounding(merged)
        with np.errstate(over="ignore"):
            shares = abs(row[inexact, None]) * dropped / (merged + _TINY)
        each[inexact] = np.maximum(each[inexact], shares.max(axis=1, initial=0))
        together = max(together, shares.sum(axis=0).max(initial=0))
    comm = assembler.comm
    return np.array([global_max(comm, share) for share in each]), global_max(comm, together)
