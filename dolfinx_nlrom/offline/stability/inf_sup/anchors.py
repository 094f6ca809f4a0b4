"""The inf-sup bound from anchors: a cover of the box, judged and turned into a result.

`anchor_formula.py` has the mathematics. The method is akin to the natural norm of Huynh, Knezevic,
Chen, Hesthaven and Patera (2010).
"""

from dataclasses import replace

from ....online.stability_bound import StabilityBound, StabilityKind
from ....parameters.cell_tree import ROOT, Path
from ...solvers import lanczos
from ..proved_formula import bound_from_formula
from ..result import AnchoredCell, StabilityResult
from ..stability_problem import StabilityProblem
from . import estimate
from .anchored_operator import AnchoredOperator, box_samples
from .box_cover import Cover, cover_box
from .field_structure import with_balanced_fields
from .resonance_gaps import ResonanceGap, describe_gaps, find_gaps, total_volume


def from_anchors(problem: StabilityProblem) -> StabilityResult | None:
    """Return the bound from anchors that assume nothing of the operator. Collective.

    The result is None only if a proof is not worth trying: see `can_be_proved`. A proof that is
    tried and fails gives an estimate.
    """
    if not can_be_proved(problem):
        return None
    samples = box_samples(problem)
    operator = AnchoredOperator.without_structure(problem, samples)
    return prove(problem, with_balanced_fields(operator, samples))


def can_be_proved(problem: StabilityProblem) -> bool:
    """Return whether a proof is worth its cost.

    It is not if the operator is interpolated or its norm is not proved definite, since the error
    bound is then an estimate in any case.
    """
    return not problem.operator.non_affine and problem.product.risk < 1


def prove(problem: StabilityProblem, operator: AnchoredOperator) -> StabilityResult:
    """Cover the box with anchors of the ``operator``, and return their bound. Collective.

    If that costs too much or proves too little, the result is an estimate with a warning.
    """
    cover = cover_box(operator)
    gaps = find_gaps(cover)
    failure = _reason_to_give_up(cover, gaps)
    # Growth can use the factor if it is central, and if no cell has a norm of its own.
    keeps_factor = not failure and operator.scaling is not None and len(cover.cells) == 1
    if not keeps_factor:
        operator.factor.release()
    if failure:
        note = (
            f"{failure}, so the error bound is an estimate, and solutions will not be certified. "
            "Narrow the ranges, or fix some parameters of the operator."
        )
        estimated = estimate.from_samples(problem)
        spent = cover.anchor_count + estimated.factorizations
        return replace(estimated, notes=[note], factorizations=spent)

    derivation = _describe_proof(cover, has_gaps=bool(gaps))
    result = StabilityResult(
        bound=_bound_within(cover, ROOT, derivation),
        notes=[describe_gaps(cover, gaps)] if gaps else [],
        factorizations=cover.anchor_count - keeps_factor,
        anchor_factor=operator.factor if keeps_factor else None,
    )
    # The sharper norm of a cell needs |B^-1 A v| >= s c |v| for the problem's own operator. That is
    # not what a saddle point or a balanced operator has proved.
    if operator.scaling is not None:
        return result
    cells = {
        path: AnchoredCell(
            anchor=cell.anchor,
            sigma=cell.sigma or cell.estimate,
            bound=_bound_within(cover, path, derivation),
        )
        for path, cell in cover.cells.items()
    }
    return replace(result, tree=cover.tree, cells=cells)


def _reason_to_give_up(cover: Cover, gaps: list[ResonanceGap]) -> str | None:
    """Return words for why the ``cover`` is of no use, or None if it is."""
    tuning = cover.operator.tuning.cover
    too_costly = f"A proof of stability would take more than {tuning.max_anchors} factorisations"
    if not cover.cells:
        return too_costly
    # Where anchors ran out near no resonance, it is the whole problem that is too costly.
    estimates = [cell.estimate for cell in cover.cells.values()]
    if cover.ran_out and gaps and min(estimates) > tuning.resonance_ratio * max(estimates):
        return too_costly
    if total_volume(gaps) > 1 - tuning.least_proved_volume:
        return (
            too_costly if cover.ran_out else "No proof of stability was found for most of the box"
        )
    return None


def _describe_proof(cover: Cover, has_gaps: bool) -> str:
    """Return the words with which a model says how its bound was found."""
    count = len(cover.cells)
    words = "from 1 anchor" if count == 1 else f"from {count} anchors"
    if cover.operator.formula.semidefinite:
        words += " of a saddle point"
    if has_gaps:
        words += ", but not near a resonance"
    return words


def _bound_within(cover: Cover, path: Path, derivation: str) -> StabilityBound:
    """Return the bound from the anchors inside the cell of the box at ``path``."""
    operator = cover.operator
    return bound_from_formula(
        operator.formula.bound(cover.constants(path), operator.tuning.cover.least_share),
        operator.product,
        StabilityKind.INF_SUP,
        own_risk=lanczos.RISK * cover.end_count,
        derivation=derivation,
    )
