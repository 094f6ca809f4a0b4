"""Coercivity proved cell by cell, for mapped geometries and for fields of many modes.

The operator is its gradient part G(mu) plus a rest. `PointwiseBound` gives G(mu) >= l(mu) B, where B is
G at the centre of the box. So l(mu) B stands in for G's many indefinite terms, as one term.

- If no parameter moves the kernel of G's coefficient, as in diffusion, that coefficient is compared
  with B's on each cell. This needs no factor and no eigenvalue of the whole problem.
- A map does move it in elasticity, where it is the rotations. A cell cannot tell how much these
  cost: that is Korn's inequality. It is proved for the whole body at a few anchors.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....common.progress import logger, progress_bar
from ....online.pointwise_bound import PointwiseBound
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.expressions import ONE, Expression, Program, number, times, total
from ...affine.self_check import SelfCheck
from ...affine.terms import AffineTerm
from ...discrete.matrix import ROUNDING, linear_combination
from ...discrete.parallel import broadcast, on_root
from ...solvers.inner_product import ALLOWANCE, InnerProduct
from ..definiteness import SymmetricMatrix, at_least
from .coefficient_table import Coefficients, tabulate

_MOST_GROUPS, _MOST_ANCHORS = 32, 1000
# Groups are cut until their bound is this share of that of their cells one by one.
_SHARPNESS = 0.5
# An anchor spends this share of its Korn constant on reaching other parameter values.
_REACH = 0.6
# A sample needs this share of what an anchor gives at its own place. A fresh one needs a third.
_COVERED = 0.4
# Eigenvalues down to this share of the largest are right to 1e-5, which `_by_groups` takes off.
_SOFTEST = 1e-9


class Minorant(NamedTuple):
    """Terms whose sum is below the operator, if the first is multiplied by ``pointwise``'s l."""

    terms: list[AffineTerm]
    pointwise: PointwiseBound


def minorant(
    terms: list[AffineTerm], product: InnerProduct, check: SelfCheck, box: Box, samples: np.ndarray
) -> Minorant | None:
    """A minorant of the exact ``terms``, or None unless l is positive at ``samples``. Collective.

    The first of these is the centre of the box.
    """
    table = tabulate(terms, check)
    if table is None:
        return None
    thetas = [term.theta for term in terms]
    values = Program.of(thetas)(samples)
    rest = Program.of([term.theta for term in table.rest])(samples[:1])[0]
    B = linear_combination([*values[0], *-rest], [term.form for term in [*terms, *table.rest]])

    central = np.tensordot(values[0], table.means, (0, 1))
    spectrum, modes = np.linalg.eigh(central)
    sizes = abs(values[0]) @ np.linalg.norm(table.means, axis=(2, 3)).T
    kernel = abs(spectrum) <= 32 * ROUNDING * sizes[:, None]
    # A direction far softer than the rest, as in a mixed space, could pass for the kernel.
    diagonals = abs(values).max(axis=0) @ abs(np.diagonal(table.means, axis1=2, axis2=3))
    soft = (diagonals > 0) & (diagonals < _SOFTEST * diagonals.max(axis=1, keepdims=True))
    if soft.any() or (~kernel & (spectrum < _SOFTEST * sizes[:, None])).any():
        return None
    moved = np.linalg.norm(table.mixtures @ (modes * kernel[:, None]), axis=(1, 2)) > 200 * ROUNDING
    # The small matrices and the assembled ones may differ by 16 allowances in each row. Or by four
    # times what was measured: through one random vector, and on a kernel that counts as fixed.
    leaks = np.zeros(len(terms)) if moved.any() else _leaks(table.means, modes * kernel[:, None])
    excesses = np.maximum(4, (table.misses + leaks) / product.allowance)
    levels = [k * product.eigenvalue_rounding(term.form.free) for k, term in zip(excesses, terms)]
    deduction = total(
        [times(number(level), ("abs", theta)) for level, theta in zip(levels, thetas)]
    )
    pointwise: PointwiseBound | None
    if not moved.any():
        scales = np.where(kernel, 0, 1 / np.sqrt(np.where(kernel, 1, spectrum)))
        pointwise = on_root(
            product.comm, lambda: _by_groups(table, scales, modes, values, thetas, deduction)
        )
    elif len(central) <= 4 * _MOST_GROUPS and not table.radii.any():
        sizes = linear_combination(
            abs(values[0]), [product.majorant(term.form.free) for term in terms]
        )
        base = SymmetricMatrix(B.free.symmetric_part(), sizes)
        pointwise = _Anchors(table, central, base, product, box).cover(samples, thetas, deduction)
    else:
        pointwise = None
    if pointwise is None or not broadcast(product.comm, (pointwise(samples)[0] > 0).all()):
        return None
    return Minorant(
        [AffineTerm(ONE, B, is_semidefinite=not table.radii.any()), *table.rest], pointwise
    )


def _leaks(means: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """The largest share of each term's ``means`` (kinds, terms, d, d) that acts on the columns of
    the ``kernels`` (kinds, d, d). Shape (terms,)."""
    on_kernel, whole = (np.linalg.norm(C, axis=(2, 3)) for C in (means @ kernels[:, None], means))
    return (on_kernel / np.maximum(whole, 1e-300)).max(axis=0)


def with_semidefinite_marked(terms: list[AffineTerm], check: SelfCheck) -> list[AffineTerm]:
    """``terms``, where those are marked that are all gradient part, with a coefficient that is
    constant on each cell, and semidefinite there once its diagonal is scaled to one. Collective."""
    table = tabulate(terms, check)
    if table is None:
        return terms
    roots = np.sqrt(abs(np.diagonal(table.means, axis1=2, axis2=3))) + 1e-140
    least = np.linalg.eigvalsh(table.means / roots[..., None] / roots[..., None, :])[..., 0]
    passed = ((least >= -16 * ROUNDING) & (table.radii == 0)).all(axis=0)
    passed &= table.misses <= 4 * ALLOWANCE
    mixed = {term.theta for term in table.rest}
    return [
        replace(term, is_semidefinite=True) if ok and term.theta not in mixed else term
        for term, ok in zip(terms, broadcast(check.comm, passed))
    ]


def _entries(
    matrices: np.ndarray, radii: np.ndarray, thetas: list[Expression], deduction: Expression
) -> Program:
    """`PointwiseBound.entries` for ``sum_p theta_p matrices[g, p] - sum_p |theta_p| radii[g, p] I``."""

    def summed(weights: np.ndarray, factors: list[Expression]) -> list[Expression]:
        return [times(number(weight), factor) for weight, factor in zip(weights, factors) if weight]

    absolute: list[Expression] = [("abs", theta) for theta in thetas]
    entries = [
        total(summed(group[:, i, j], thetas) + summed(-own * (i == j), absolute))
        for group, own in zip(matrices, radii)
        for i, j in zip(*np.tril_indices(matrices.shape[-1]))
    ]
    return Program.of([*entries, deduction])


def _by_groups(
    table: Coefficients,
    scales: np.ndarray,
    modes: np.ndarray,
    values: np.ndarray,
    thetas: list[Expression],
    deduction: Expression,
) -> PointwiseBound | None:
    """Compare with B's coefficient, which ``modes * scales`` makes the identity on its range."""
    used = scales.any(axis=1)
    if not used.any():
        return None
    scales, modes, identity = scales[used], modes[used], np.eye(scales.shape[1])
    root = (modes * scales[:, None] @ modes.mT)[:, None]
    means, radii = (
        root @ table.means[used] @ root,
        table.radii[used] * scales.max(axis=1)[:, None] ** 2,
    )
    # On the kernel any value will do. The mean eigenvalue is never the least.
    average = np.trace(means, axis1=2, axis2=3) / (scales > 0).sum(axis=1)[:, None]
    means += average[..., None, None] * (modes * (scales == 0)[:, None] @ modes.mT)[:, None]
    skews = np.linalg.norm(means - average[..., None, None] * identity, axis=(2, 3))
    if (skews @ abs(values).max(axis=0)).max() < 1e-9:
        means, radii = average[..., None, None], radii + skews
    # B's own coefficient is at most the identity times this.
    top = (1 + 2e-5 + radii @ abs(values[0]))[:, None]
    groups = _grouped(means / top[..., None, None], radii / top, values)
    centres, radii = map(np.array, zip(*groups))
    lower = np.eye(centres.shape[-1])[np.tril_indices(centres.shape[-1])]
    anchors = np.tile(lower, (1, len(groups), 1))
    logger.info("coercivity: %d groups of cells", len(groups))
    return PointwiseBound(_entries(centres, radii, thetas, deduction), anchors, anchors, np.ones(1))


def _grouped(
    means: np.ndarray, radii: np.ndarray, values: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A centre (terms, r, r) and radii (terms,) for each group of the kinds of cells."""

    def enclosure(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = (means[rows].min(axis=0) + means[rows].max(axis=0)) / 2
        return centre, (np.linalg.norm(means[rows] - centre, axis=(2, 3)) + radii[rows]).max(axis=0)

    def least(centre: np.ndarray, radius: np.ndarray, at: np.ndarray) -> np.ndarray:
        matrices = np.tensordot(at, centre, (1, -3))
        lowest = (
            matrices[..., 0, 0] if centre.shape[-1] == 1 else np.linalg.eigvalsh(matrices)[..., 0]
        )
        return lowest - abs(at) @ radius.T

    if len(means) <= _MOST_GROUPS:
        return list(zip(means, radii))
    few, some = values[:: len(values) // 96], slice(None, None, len(means) // 3000 + 1)
    target = np.maximum(least(means[some], radii[some], few).min(axis=1), 1e-300)

    def sharpness(rows: np.ndarray) -> float:
        bounds = enclosure(rows)
        return min((least(*bounds, few) / target).min(), 1.0 * (least(*bounds, values) > 0).all())

    groups, peaks = [np.arange(len(means))], abs(values).max(axis=0)[:, None, None]
    scores = [sharpness(groups[0])]
    while min(scores) < _SHARPNESS and len(groups) < _MOST_GROUPS:
        rows = groups[worst := int(np.argmin(np.round(scores, 6)))]
        features = (peaks * means[rows]).reshape(len(rows), -1)
        widest = features[:, np.argmax(np.ptp(features, axis=0).round(9))]
        low = widest < (widest.min() + widest.max()) / 2 - 1e-9
        if not low.any():
            scores[worst] = 1
            continue
        groups[worst : worst + 1] = halves = [rows[low], rows[~low]]
        scores[worst : worst + 1] = map(sharpness, halves)
    return [enclosure(rows) for rows in groups]


class _Anchors:
    """Proves anchors N_g = t_g (C_g / trace(C_g) - delta I), where t_g is the trace at the centre.

    The part delta I pays for the rotations at nearby parameter values. Korn's inequality is that
    the form of N is still definite for some delta > 0.
    """

    def __init__(
        self,
        table: Coefficients,
        central: np.ndarray,
        B: SymmetricMatrix,
        product: InnerProduct,
        box: Box,
    ) -> None:
        self.product, self.box, self.B = product, box, B
        self.traces, self.table = np.trace(central, axis1=1, axis2=2), table
        self.used = self.traces > 0
        self.gradients = self.matrix(np.eye(central.shape[-1]))

    def matrix(self, units: np.ndarray) -> SymmetricMatrix:
        """The form whose coefficient is t_g times ``units`` (groups, d, d)."""
        full = np.zeros((len(self.traces), *units.shape[-2:]))
        full[self.used] = self.traces[self.used, None, None] * units
        matrix = self.table.form.matrix(full)
        return SymmetricMatrix(matrix, self.product.majorant(matrix))

    def _largest(self, A: SymmetricMatrix, less: SymmetricMatrix, guess: float) -> float:
        """Within a factor of 1.3, the largest c for which A - c ``less`` is proved definite."""
        return _ladder(lambda c: bool(at_least(self.product, A.less(c, less), 0.0, True)), guess)

    def cover(
        self, samples: np.ndarray, thetas: list[Expression], deduction: Expression
    ) -> PointwiseBound | None:
        """Add anchors at the samples that are served worst, and then at fresh ones."""
        if self.table.means[~self.used].any():
            return None
        means, comm = self.table.means[self.used], self.product.comm
        program, traces = Program.of(thetas), self.traces[self.used, None, None]
        entries = _entries(means / traces[:, None], np.zeros(means.shape[:2]), thetas, deduction)
        rows, columns = np.tril_indices(means.shape[-1])
        anchors: list[np.ndarray] = []
        centres: list[np.ndarray] = []
        values: list[float] = []
        guesses = [0.02, 0.3]
        rng, needed, best = np.random.default_rng(4), _COVERED, np.zeros(len(samples))

        def coefficients(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Each group's matrices with the trace one, and the least trace beside the centre's."""
            found = np.tensordot(program(at), means, (1, 1)) / traces
            own = np.trace(found, axis1=2, axis2=3)
            return found / own[..., None, None], own.min(axis=1)

        def served(chosen: slice, at: np.ndarray) -> np.ndarray:
            parts = (
                np.array(anchors[chosen]),
                np.array(centres[chosen]),
                np.ones(len(values[chosen])),
            )
            return PointwiseBound(entries, *parts)(at)[0] / coefficients(at)[1]

        if not (
            np.trace(np.tensordot(program(samples), means, (1, 1)), axis1=2, axis2=3) > 0
        ).all():
            return None
        with progress_bar("coercivity", rank=comm.rank) as bar:
            while len(values) < _MOST_ANCHORS:
                if len(values) and broadcast(comm, best.min() >= needed):
                    samples, needed = sampling.draw(self.box, 16384, rng), _COVERED / 3
                    if broadcast(comm, (best := served(slice(None), samples)).min() >= needed):
                        logger.info("coercivity: %d anchors for Korn's inequality", len(values))
                        return PointwiseBound(
                            entries, np.array(anchors), np.array(centres), np.array(values)
                        )
                # Of those that need one, the nearest to the centre serves the most.
                distances = abs(
                    (samples - self.box.centre) / (self.box.upper - self.box.lower)
                ).max(axis=1)
                k = broadcast(
                    comm, int(np.argmin(np.where(best < needed, best + distances, np.inf).round(6)))
                )
                units = coefficients(samples[k, None])[0][0]
                A = self.matrix(units)
                delta = _REACH * (korn := self._largest(A, self.gradients, guesses[0]))
                value = (
                    self._largest(A.less(delta, self.gradients), self.B, guesses[1])
                    if korn
                    else 0.0
                )
                if not value:
                    return None
                guesses = [korn, value]
                anchors.append((units - delta * np.eye(len(units[0])))[:, rows, columns])
                centres.append(units[:, rows, columns])
                values.append(value)
                short = best < needed
                best[short] = np.maximum(best[short], served(slice(-1, None), samples[short]))
                bar.update()
        return None


def _ladder(passes: Callable[[float], bool], guess: float) -> float:
    """A number that ``passes`` while 1.3 times it does not, searched from ``guess``. Or zero."""
    low, high, trial, stride = 0.0, np.inf, guess, 1.29
    while high > 1.3 * low and 1e-9 < trial < 1e9:
        low, high = (trial, high) if passes(trial) else (low, trial)
        trial = (
            high / stride if not low else low * stride if high == np.inf else np.sqrt(low * high)
        )
        stride **= 2
    return low
