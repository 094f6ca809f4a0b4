"""As few affine terms as a sum really has, by the rank of its forms and of its thetas.

The cost of a query grows with the square of the number of terms, and splitting can leave more of
them than the sum needs. Two kinds of linear relation remove a term j from sum_j theta_j A_j:

    A_j = sum_k w_kj A_k            adds w_kj theta_j to the theta of each kept term k,
    theta_j = sum_k w_kj theta_k    adds w_kj A_j to the form of each kept term k.

A relation among thetas is an identity of arithmetic: see symbolic/dependence.py. One among
assembled forms holds only up to rounding. It is suggested by the forms' actions on a random
vector, and is then verified in every row and column. What it misses is measured, and the caller
adds that to the allowance.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...parameters.box import Box
from ...parameters.expressions import Expression, Program, number, times, total
from ...parameters.sampling import draw
from ..discrete.assembly.assembled_form import AssembledForm
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import ROUNDING, Matrix, linear_combination
from ..discrete.parallel import gather, global_max, on_root
from ..symbolic.dependence import LinearRelations, relations_among_columns, relations_among_thetas
from .remainders import TINY, effective_data_sizes, share_of_bilinear, share_of_linear

ThetaAndForm: TypeAlias = tuple[Expression, AssembledForm]

# A relation among forms may miss by this share of a row, which is the rounding of a few sums.
_MAX_MISS = 64 * ROUNDING
# Where the merged thetas cancel, the miss is a larger share of what is left. This is its limit.
_MAX_MISS_AFTER_CANCELLING = 256 * ROUNDING
# The thetas are searched for such cancellation at the centre of the box and at so many samples.
_CANCELLATION_SAMPLES = 64
# To suggest relations, small rows are enlarged, but by no more than the inverse of this: entries
# that are all rounding must not be blown up.
_LEAST_ROW_SIZE = 1e-3


class MergedTerms(NamedTuple):
    """The result of merging.

    Attributes:
        terms: The terms that are left.
        lost_share: The largest share of a row by which their sum differs from the old one.
    """

    terms: list[ThetaAndForm]
    lost_share: float


def merge_dependent_terms(terms: list[ThetaAndForm], box: Box, assembler: Assembler) -> MergedTerms:
    """Return terms with the same sum, whose forms are independent and whose thetas are too.

    Merging by one kind of relation can bring about the other kind, so the two alternate until
    neither removes a term. Collective.
    """
    lost_share = 0.0
    while len(terms) > 1:
        count = len(terms)
        suggested = _suggest_relations([form for _, form in terms], assembler)
        form_relations, share = verify_relations(terms, suggested, box, assembler)
        lost_share += share
        terms = merge_by_form_relations(terms, form_relations)

        thetas = [theta for theta, _ in terms]
        theta_relations = on_root(assembler.comm, partial(relations_among_thetas, thetas, box))
        terms = _merge_by_theta_relations(terms, theta_relations)
        if len(terms) == count:
            break
    return MergedTerms(terms, lost_share)


def merge_by_form_relations(
    terms: list[ThetaAndForm], relations: LinearRelations
) -> list[ThetaAndForm]:
    """Return the kept forms, each with its weighted sum of the thetas of ``terms``."""
    thetas, forms = zip(*terms)
    merged = []
    for kept, weights in zip(relations.kept, relations.weights):
        summands = [times(number(w), theta) for w, theta in zip(weights, thetas) if w]
        merged.append((total(summands), forms[kept]))
    return merged


def _merge_by_theta_relations(
    terms: list[ThetaAndForm], relations: LinearRelations
) -> list[ThetaAndForm]:
    """Return the kept thetas, each with its weighted sum of the forms of ``terms``."""
    thetas, forms = zip(*terms)
    merged = []
    for kept, weights in zip(relations.kept, relations.weights):
        used = np.flatnonzero(weights)
        merged.append((thetas[kept], linear_combination(weights[used], [forms[j] for j in used])))
    return merged


def _suggest_relations(forms: Sequence[AssembledForm], assembler: Assembler) -> LinearRelations:
    """Return the relations among the actions of ``forms`` on a random vector. Collective.

    They only suggest those of the forms: on few dofs, the actions of independent matrices are
    dependent too.
    """
    comm = assembler.comm
    scales = assembler.scales**2 if _are_bilinear(forms) else assembler.scales
    actions = np.stack([form.action.values / scales for form in forms], axis=1)
    sizes = np.stack([form.action.sizes / scales for form in forms], axis=1)

    # All rows are made alike, so that a stiff region does not hide a soft one.
    peaks = np.array([global_max(comm, column) for column in sizes.T])
    row_sizes = (sizes / peaks).max(axis=1)
    actions /= np.maximum(row_sizes, _LEAST_ROW_SIZE)[:, None]

    # The triangular factor of each rank's rows has the same relations, and is small.
    triangles = gather(comm, np.linalg.qr(actions, mode="r"))
    return on_root(comm, lambda: relations_among_columns(np.vstack(triangles)))


def verify_relations(
    terms: list[ThetaAndForm], relations: LinearRelations, box: Box, assembler: Assembler
) -> tuple[LinearRelations, float]:
    """Keep those of the ``relations`` among the forms of ``terms`` that hold entry by entry.

    Collective.

    Returns:
        The relations that hold, and the largest share of a row that the sum loses by them.
    """
    thetas, forms = zip(*terms)
    if len(relations.kept) == len(forms):
        return relations, 0.0
    misses = _measure_misses(forms, relations, assembler)
    has_failed = ~(misses <= _MAX_MISS)  # A NaN fails too.

    samples = np.vstack([box.centre, draw(box, _CANCELLATION_SAMPLES, np.random.default_rng(0))])
    theta_values = Program.of(thetas)(samples)
    theta_values = theta_values[np.isfinite(theta_values).all(axis=1)]
    # Giving up one relation changes the merged thetas, so the others are measured again.
    while True:
        relations = relations.also_keeping(has_failed)
        misses[has_failed] = 0
        shares, total_share = _lost_shares(forms, theta_values, relations, misses, assembler)
        has_failed = shares > _MAX_MISS_AFTER_CANCELLING
        if not has_failed.any():
            return relations, total_share


def _measure_misses(
    forms: Sequence[AssembledForm], relations: LinearRelations, assembler: Assembler
) -> np.ndarray:
    """Return, for each form, by what share of the summands' sizes its relation misses it.

    The share is zero for a form that is kept. Collective.
    """
    are_bilinear = _are_bilinear(forms)
    data_sizes = effective_data_sizes(forms if are_bilinear else [], assembler)
    misses = np.zeros(len(forms))
    for j, form in enumerate(forms):
        if j in relations.kept:
            continue
        used = np.flatnonzero(relations.weights[:, j])
        weights = np.append(-1, relations.weights[used, j])
        summands = [form, *(forms[relations.kept[k]] for k in used)]
        remainder = linear_combination(weights, summands)
        if are_bilinear:
            by_summand = [summand.free.transpose_or_self().majorant() for summand in summands]
            column_sizes = linear_combination(abs(weights), by_summand)
            misses[j] = share_of_bilinear(remainder, column_sizes, data_sizes, assembler)
        else:
            misses[j] = share_of_linear(remainder, assembler)
    return misses


def _lost_shares(
    forms: Sequence[AssembledForm],
    theta_values: np.ndarray,
    relations: LinearRelations,
    misses: np.ndarray,
    assembler: Assembler,
) -> tuple[np.ndarray, float]:
    """Hold what the relations miss against the merged sum, whose thetas may cancel. Collective.

    With the sizes s_j of a row of each form, the relation for the form j loses the share

        |theta_j| misses_j (s_j + sum_k |w_kj| s_k)  /  sum_k |merged theta_k| s_k.

    Returns:
        That share for each form, and the sum of the shares. Each is the largest of any row, at any
        of the samples ``theta_values`` (samples, forms).
    """
    shares = np.zeros(len(forms))
    total_share = 0.0
    inexact = np.flatnonzero(misses)
    if not len(inexact):
        return shares, total_share

    sizes = np.array([form.action.sizes for form in forms])
    kept_sizes = sizes[relations.kept]
    summand_sizes = sizes[inexact] + abs(relations.weights.T[inexact]) @ kept_sizes
    dropped = misses[inexact, None] * summand_sizes
    for thetas in theta_values:
        merged_sizes = abs(relations.weights @ thetas) @ kept_sizes
        if not _are_bilinear(forms):
            merged_sizes = assembler.load_rounding(merged_sizes)
        with np.errstate(over="ignore"):
            by_row = abs(thetas[inexact, None]) * dropped / (merged_sizes + TINY)
        shares[inexact] = np.maximum(shares[inexact], by_row.max(axis=1, initial=0))
        total_share = max(total_share, by_row.sum(axis=0).max(initial=0))

    comm = assembler.comm
    return np.array([global_max(comm, share) for share in shares]), global_max(comm, total_share)


def _are_bilinear(forms: Sequence[AssembledForm]) -> bool:
    return isinstance(forms[0].free, Matrix)
