"""The stability of a problem that is not coercive: the routes to it, from the cheapest."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ....online.stability_bound import StabilityBound, StabilityEvidence, StabilityKind
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.cell_tree import Path
from ....parameters.expressions import Program, number, times
from ...affine.terms import AffineSum, AffineTerm
from ...discrete.parallel import agreed, broadcast
from ...solvers import lanczos
from ...solvers.factor import SolverError
from ...solvers.inner_product import InnerProduct
from ..coercive import coercivity
from ..result import Anchored, StabilityResult
from . import anchors, structure
from .anchor_formula import Formula
from .anchors import Cover, Operator, candidates

# With less of the box proved than this, all of it gets an estimate.
_LEAST_PROVED = 0.5


def bounded(product: InnerProduct, operator: AffineSum) -> StabilityResult:
    """Coercivity after a rotation, else anchors, else an estimate. Collective."""
    box, written = operator.box, operator.terms if operator.non_affine else operator.split_terms
    samples = sampling.draw(box, 1024, np.random.default_rng(0))
    samples = np.vstack([candidates(box, samples), samples])
    if found := _rotated(product, box, written, samples):
        return StabilityResult(found)
    plain = _plain(product, box, operator.terms, samples)
    if operator.non_affine or product.risk == 1:
        return _estimated(plain, samples, [])
    own = _saddle(product, box, written, samples) or plain
    own, balanced = _balanced(own, samples)
    cover = Cover(own)
    gaps = _gaps(cover)
    # Where anchors ran out near no resonance, it is the whole problem that is too costly.
    sigmas = [cell.constants.estimate[1] for cell in cover.cells.values()]
    costly = not sigmas or (cover.ran_out and bool(gaps) and min(sigmas) > 0.03 * max(sigmas))
    if costly or sum(gap.share for gap in gaps) > 1 - _LEAST_PROVED:
        cause = "No proof of stability was found for most of the box"
        if costly or cover.ran_out:
            cause = (
                f"A proof of stability would take more than {anchors.MOST_ANCHORS} factorisations"
            )
        note = (
            f"{cause}, so the error bound is an estimate, and solutions will not be certified. "
            "Narrow the ranges, or fix some parameters of the operator."
        )
        return _estimated(plain, samples, [note], cover.anchors)

    count = len(cover.cells)
    words = f"from {count} anchor{'s' * (count > 1)}" + " of a saddle point" * bool(
        own.formula.held
    )
    words += ", but not near a resonance" * bool(gaps)
    risk = product.risk + lanczos.RISK * (cover.ends)

    def within(path: Path) -> StabilityBound:
        bound = own.formula.bound(cover.constants(path), product.distortion)
        return StabilityBound.of_formula(bound, StabilityEvidence.PROOF, risk, words)

    whole = StabilityResult(within(()), [_warning(cover, gaps)] if gaps else [], cover.anchors)
    if own.formula.held or balanced:
        return whole
    cells = {
        path: Anchored(cell.anchor, cell.proved.sigma or cell.constants.estimate[1], within(path))
        for path, cell in cover.cells.items()
    }
    return replace(whole, tree=cover.tree, cells=cells)


def _table(box: Box, terms: list[AffineTerm], samples: np.ndarray) -> np.ndarray:
    return Program.of([term.theta for term in terms]).evaluate_finite(samples, box.names)


def _rotated(
    product: InnerProduct, box: Box, terms: list[AffineTerm], samples: np.ndarray
) -> StabilityBound | None:
    """Damping, or the signs of the equations, can make a problem coercive."""
    rows = structure.rotation(product, [t.form.free for t in terms], _table(box, terms, samples))
    if rows is None:
        return None
    turned = [
        AffineTerm(t.theta, replace(t.form, free=t.form.free.premultiplied(rows))) for t in terms
    ]
    with contextlib.suppress(coercivity.Unbounded, SolverError), agreed(product.comm):
        found = coercivity.of_terms(product, box, turned)
        if broadcast(product.comm, (found(samples) > 0).all()):
            derivation = "from coercivity after a change of phase or sign"
            return replace(found, kind=StabilityKind.INF_SUP, derivation=derivation)
    return None


def _plain(
    product: InnerProduct, box: Box, terms: list[AffineTerm], samples: np.ndarray
) -> Operator:
    """Every term has a range, but the pivot."""
    matrices, nothing = [term.form.free for term in terms], np.zeros(len(terms))
    formula = Formula([term.theta for term in terms], None, [], [], nothing, nothing)
    return _completed(Operator(product, box, matrices, dict(enumerate(matrices)), formula), samples)


def _saddle(
    product: InnerProduct, box: Box, terms: list[AffineTerm], samples: np.ndarray
) -> Operator | None:
    """Semidefinite parts whose thetas stay away from zero are held, and need no range."""
    table = _table(box, terms, samples)
    found = structure.semidefinite_signs(product, [term.form.free for term in terms], table)
    if found is None:
        return None
    J, signs, levels = found
    held = np.flatnonzero((signs != 0) & (abs(table).min(axis=0) > 1e-8 * abs(table).max(axis=0)))
    if not len(held):
        return None
    matrices = [term.form.free.premultiplied(J) for term in terms]
    rests = dict(enumerate(matrices))
    for q in held.tolist():
        rests[q] = matrices[q] - matrices[q].symmetric_part()
        if matrices[q].is_symmetric:
            levels[q] += product.diagonal_ratio(product.majorant(rests.pop(q)))
    formula = Formula([term.theta for term in terms], None, [], held.tolist(), signs, levels)
    return _completed(Operator(product, box, matrices, rests, formula), samples)


def _completed(operator: Operator, samples: np.ndarray) -> Operator:
    """Add the rounding of assembly, and make the largest term that keeps its sign the pivot."""
    product, formula, rests = operator.product, operator.formula, operator.rests
    table = Program.of(formula.thetas).evaluate_finite(samples, operator.box.names)
    steady = (np.sign(table) * np.sign(table[0]) > 0).all(axis=0)
    sizes = {q: abs(table[0, q]) * product.scaled_row_sum(rests[q]) for q in rests if steady[q]}
    pivot = broadcast(product.comm, max(sizes, key=lambda q: sizes[q], default=None))
    rests = {q: rest for q, rest in rests.items() if q != pivot}
    roundings = formula.roundings + [product.singular_value_rounding(A) for A in operator.matrices]
    formula = replace(formula, pivot=pivot, varying=list(rests), roundings=roundings)
    return replace(operator, rests=rests, formula=formula)


def _balanced(operator: Operator, samples: np.ndarray) -> tuple[Operator, bool]:
    """The same with its fields scaled down as `structure.balance` advises, if it does."""
    if structure.fields_of(operator.product).shape[1] < 2 or not operator.rests:
        return operator, False
    anchor, ranges = operator.anchored(samples[:3], 900)
    changes = operator.formula.changes(list(map(number, operator.thetas(anchor))))
    reach = abs(Program.of(changes)(samples)).max(axis=0)
    scales = structure.balance(
        ranges.inverse, [A * r for A, r in zip(operator.rests.values(), reach)]
    )
    ranges.inverse.release()
    if scales is None:
        return operator, False
    matrices = [matrix.diagonally_scaled(scales) for matrix in operator.matrices]
    rests = {q: rest.diagonally_scaled(scales) for q, rest in operator.rests.items()}
    return replace(operator, matrices=matrices, rests=rests), True


def _estimated(
    operator: Operator, samples: np.ndarray, notes: list[str], spent: int = 0
) -> StabilityResult:
    """Half the least singular value that is met at a few samples, scaled with the pivot."""
    count, found = 8, []
    for k in range(count):
        anchor, ranges = operator.anchored(samples[3 * k : 3 * k + 3], 900)
        while len(ranges) < 6 and not ranges.is_stuck:
            ranges.refine(np.zeros(0, dtype=bool))
        ranges.inverse.release()
        found.append((anchor, ranges.seen.sigma))
    rows, sigmas = map(np.array, zip(*found))
    scale = ("abs", operator.formula.scale(list(map(number, operator.thetas(rows[0])))))
    least = 0.5 * np.min(sigmas / Program.of([scale])(rows)[:, 0])
    bound = StabilityBound.of_formula(
        times(number(least), scale), StabilityEvidence.ESTIMATE, 0.0, "estimated"
    )
    return StabilityResult(bound, notes, spent + count)


class _Gap(NamedTuple):
    """A cell's points without a bound lie between ``lower`` and ``upper`` (S,), and are this
    ``share`` of the box. The ``anchor`` has the least singular value ``sigma``."""

    lower: np.ndarray
    upper: np.ndarray
    share: float
    anchor: np.ndarray
    sigma: float


def _gaps(cover: Cover) -> list[_Gap]:
    gaps = []
    for cell in cover.cells.values():
        samples = cover.samples(cell.box)
        missed = ~(Program.of([cover.formula.bound(cell.constants, 0)])(samples)[:, 0] > 0)
        if missed.any():
            ends, share = (samples[missed].min(axis=0), samples[missed].max(axis=0)), missed.mean()
            gaps.append(_Gap(*ends, share * cell.share, cell.anchor, cell.constants.estimate[1]))
    return broadcast(cover.comm, gaps)


def _warning(cover: Cover, gaps: list[_Gap]) -> str:
    """Says where the ``gaps`` are. Those that nearly touch count as one place."""
    box = cover.operator.box
    lower, upper = (np.array([gap[side] for gap in gaps]) for side in (0, 1))
    apart = (lower[:, None] - upper > 0.005 * (box.upper - box.lower)).any(axis=2)
    count, labels = connected_components(~(apart | apart.T))
    places = []
    for rows in sorted(
        (labels == label for label in range(count)), key=lambda r: tuple(lower[r][0])
    ):
        low, high = lower[rows].min(axis=0), upper[rows].max(axis=0)
        axes = sorted({cut.axis for cut in cover.tree.cuts.values()}) or range(len(low))
        places.append(
            " and ".join(f"{box.names[j]} in [{low[j]:.5g}, {high[j]:.5g}]" for j in axes)
        )
        if len(axes) > 1:
            worst = min((gap for gap, own in zip(gaps, rows) if own), key=lambda gap: gap.sigma)
            places[-1] += f", such as at {box.describe(worst.anchor)}"
    listed = "; ".join(places[:8]) + f"; and {count - 8} more places" * (count > 8)
    return (
        f"The problem has a resonance, is nearly singular, or jumps, for {listed}. About "
        f"{100 * sum(gap.share for gap in gaps):.2g} % of the box has no error bound, and answers "
        "there are not certified. Add damping, or narrow the ranges, to certify all."
    )
