"""Points that meet a constraint: finding the first ones, and moving others there."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .box import Box, Constraint
from .expressions import Program

_WITNESSES = 64
_BISECTIONS = 16
# A point for the boundary stays this share of its way inside. The operator may be singular there.
_STEP_BACK = 5e-4


def constrain_box(box: Box, program: Program, text: str, trials: np.ndarray) -> Box:
    """``box`` with a constraint, whose witnesses are among the ``trials`` (n, S)."""
    box = replace(box, constraint=Constraint(program, text, trials))
    allowed = box.allows(trials)
    if allowed.sum() < 8:
        raise ValueError(
            f"constraint holds at only {allowed.sum()} of {len(trials)} points of the box. Narrow "
            "the ranges to where it does. For an equation, write one parameter by the others."
        )
    unit = (trials - box.lower) / (box.upper - box.lower)
    candidates = np.flatnonzero(allowed)[-1024:]
    depths = np.minimum(unit[candidates], 1 - unit[candidates]).min(axis=1)
    if not allowed.all():
        depths = np.minimum(depths, KDTree(unit[~allowed][-4096:]).query(unit[candidates])[0])
    # Each next one is the farthest from those before, so that a small, separate part gets one too.
    rows, distances = [candidates[depths.argmax()]], np.where(allowed, np.inf, -1)
    while len(rows) < _WITNESSES:
        distances = np.minimum(distances, np.sum((unit - unit[rows[-1]]) ** 2, axis=1))
        rows.append(distances.argmax())
    return replace(box, constraint=Constraint(program, text, trials[rows]))


def moved_inside(values: np.ndarray, box: Box, corners: np.ndarray) -> np.ndarray:
    """``values`` (n, S), of which those that break the constraint move towards some that meet it.

    Errors peak on the boundary, so the ``corners`` (n,) and half of the others stop there. A point
    moves along one axis if that is enough, and so stays on its edge or face of the box.
    """
    allowed = box.allows(values)
    if box.constraint is None or allowed.all():
        return values
    rng, starts = np.random.default_rng(len(values)), values[~allowed]
    pool, count = np.vstack([box.constraint.feasible_points, values[allowed]]), len(starts)
    others = pool[rng.integers(len(pool), size=count)]
    witnesses, widths = box.constraint.feasible_points, box.upper - box.lower + 1e-300
    near = rng.random(count) < 0.25
    others[near] = witnesses[KDTree(witnesses / widths).query(starts[near] / widths)[1]]
    stop, targets = corners[~allowed] | (rng.random(count) < 0.5), others.copy()
    first = rng.integers(len(box.names), size=count)
    for turn in range(len(box.names)):
        axis = np.arange(len(box.names)) == (first[:, None] + turn) % len(box.names)
        straight = np.where(axis, others, starts)
        better = stop & box.allows(straight)
        targets[better] = straight[better]

    def between(shares: np.ndarray) -> np.ndarray:
        points, log = starts + shares[:, None] * (targets - starts), box.is_logarithmic
        points[:, log] = starts[:, log] * (targets[:, log] / starts[:, log]) ** shares[:, None]
        return np.clip(points, box.lower, box.upper)

    inside = np.ones(count)
    for halving in range(1, _BISECTIONS + 1):
        trial = inside - 0.5**halving
        inside = np.where(box.allows(between(trial)), trial, inside)
    found = between(inside + (1 - inside) * np.where(stop, _STEP_BACK, rng.random(count)))
    values = values.copy()
    values[~allowed] = np.where(box.allows(found)[:, None], found, targets)
    return values
