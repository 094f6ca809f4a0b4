"""The contrast of a saddle point's thetas over a cell, and the anchor that makes it least.

For the ratios t_q of `anchor_formula.py`, the bound is about the anchor's singular value over the
largest of all t_q and 1 / t_q. So an anchor is best where each theta is at the geometric middle of
its range, which may be far from the middle of the cell. For a Poisson ratio up to 0.4999 it is.

All of this is serial, and only chooses what is tried. S is the number of parameters.
"""

import numpy as np

from ....parameters.box import Box
from ....parameters.cuts import cell_middle
from ....parameters.expressions import ONE, Program
from .anchor_formula import AnchorFormula

# The search for an anchor passes so often through all axes.
_SWEEPS = 2
# It tries the places with these shares of a range below them. They crowd towards both ends, where a
# theta may be about to vanish.
_SHARES = 1 / (1 + np.geomspace(1e-5, 1e5, 81))


def largest_ratio(formula: AnchorFormula, samples: np.ndarray, anchor: np.ndarray) -> float:
    """Return the largest t_q or 1 / t_q at the ``samples`` (m, S), for the ``anchor`` (S,)."""
    return float(_largest_ratios(formula, samples, anchor[None]).max())


def point_of_least_contrast(
    formula: AnchorFormula, cell: Box, samples: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Move ``start`` (S,) along one axis after the other, to lower the sum of the largest ratios.

    The ratios are those at the ``samples`` (m, S) of the ``cell``. Axes along which a numerical
    range counts are left out, since that is best served from the middle.
    """
    with_range = [q for q in (formula.pivot, *formula.varying) if q is not None]
    axes = _axes_of(formula, formula.semidefinite) - _axes_of(formula, with_range)
    places = np.array([cell_middle(cell, share) for share in _SHARES])
    point = start
    for axis in _SWEEPS * sorted(axes):
        trials = np.tile(point, (1 + len(places), 1))
        trials[1:, axis] = places[:, axis]
        trials = trials[cell.allows(trials)]
        sums = _largest_ratios(formula, samples, trials).sum(axis=1)
        point = trials[np.log(sums).round(6).argmin()]
    return point


def _axes_of(formula: AnchorFormula, terms: list[int]) -> set[int]:
    """Return the indices of the parameters on which the thetas of these ``terms`` depend."""
    program = Program.of([ONE, *(formula.thetas[q] for q in terms)])
    return set(program.parameters_read_by(len(program)))


def _largest_ratios(formula: AnchorFormula, samples: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Return the largest t_q or 1 / t_q at the ``samples``, for k ``anchors`` (k, S).

    The shape is (k, semidefinite terms). A ratio that is undefined counts as infinite.
    """
    pivot = ONE if formula.pivot is None else formula.thetas[formula.pivot]
    scaled = Program.of([("div", formula.thetas[q], pivot) for q in formula.semidefinite])
    in_cell, at_anchors = abs(scaled(samples)), abs(scaled(anchors))
    with np.errstate(all="ignore"):
        ratios = np.maximum(in_cell.max(axis=0) / at_anchors, at_anchors / in_cell.min(axis=0))
    return np.where(np.isnan(ratios), np.inf, ratios)
