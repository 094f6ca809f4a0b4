"""Points that meet a constraint: finding the first ones, and moving others there.

A constraint is known only through its value at a point, which is true or false. The feasible set
may be small, and need not be convex or connected. So some feasible points are found once, by trial.
A later sample that breaks the constraint is not rejected, but is moved towards a feasible point.
That keeps the number of samples, and puts many on the boundary, where errors peak.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .box import Box, Constraint
from .expressions import Program

# A constraint is refused if fewer trial points than these meet it.
_MIN_FEASIBLE_TRIALS = 8
# How many feasible points a constraint keeps.
_FEASIBLE_POINTS = 64
# The deepest point is sought among so many feasible trials, and measured against so many
# infeasible ones. More would find a deeper point, and take longer.
_DEPTH_CANDIDATES = 1024
_DEPTH_OBSTACLES = 4096
# This share of the moving samples head for their nearest feasible point, and not a random one.
_NEAREST_SHARE = 0.25
# This share of them stop at the boundary. The others stop anywhere between it and their target.
_BOUNDARY_SHARE = 0.5
# At most this share of them, corners apart, go to the edges of the box that the constraint cuts.
_MAX_EDGE_SHARE = 0.5
# The bisections that find the boundary, to 2^-16 of a sample's way.
_BISECTIONS = 16
# A sample for the boundary goes this share of its remaining way further in, since the operator may
# be singular on the boundary itself.
_STEP_INSIDE = 5e-4
# Stands in for the width of a range that has none, by which nothing may be divided.
_TINY = 1e-300


def constrain_box(box: Box, program: Program, text: str, trials: np.ndarray) -> Box:
    """``box`` with a constraint, whose feasible points are chosen among the ``trials`` (n, S).

    ``program`` and ``text`` are those of the `Constraint`.
    """
    is_feasible = replace(box, constraint=Constraint(program, text, trials)).allows(trials)
    if is_feasible.sum() < _MIN_FEASIBLE_TRIALS:
        raise ValueError(
            f"constraint holds at only {is_feasible.sum()} of {len(trials)} points of the box. "
            "Narrow the ranges to where it does. For an equation, write one parameter by the "
            "others."
        )
    unit_points = (trials - box.lower) / (box.upper - box.lower)
    rows = _scattered_rows(unit_points, is_feasible, _deepest_row(unit_points, is_feasible))
    return replace(box, constraint=Constraint(program, text, trials[rows]))


def _deepest_row(unit_points: np.ndarray, is_feasible: np.ndarray) -> int:
    """The feasible point of the unit cube that is farthest from its faces and infeasible points."""
    candidates = np.flatnonzero(is_feasible)[-_DEPTH_CANDIDATES:]
    points = unit_points[candidates]
    depths = np.minimum(points, 1 - points).min(axis=1)
    if not is_feasible.all():
        obstacles = KDTree(unit_points[~is_feasible][-_DEPTH_OBSTACLES:])
        depths = np.minimum(depths, obstacles.query(points)[0])
    return int(candidates[depths.argmax()])


def _scattered_rows(unit_points: np.ndarray, is_feasible: np.ndarray, first_row: int) -> list[int]:
    """Feasible points, from ``first_row`` on, of which each is the farthest from those before it.

    So a small, separate part of the feasible set gets a point too.
    """
    rows = [first_row]
    squared_distances = np.where(is_feasible, np.inf, -1)  # No infeasible point is ever farthest.
    while len(rows) < _FEASIBLE_POINTS:
        to_latest = np.sum((unit_points - unit_points[rows[-1]]) ** 2, axis=1)
        squared_distances = np.minimum(squared_distances, to_latest)
        rows.append(int(squared_distances.argmax()))
    return rows


def moved_inside(values: np.ndarray, box: Box, is_corner: np.ndarray) -> np.ndarray:
    """``values`` (n, S), of which those that break the constraint have been moved to meet it.

    Each moves towards a feasible target. Errors peak on the boundary, so the corners of the box,
    which ``is_corner`` (n,) marks, and half of the other points stop there. Some of those are taken
    for the vertices of the feasible set, where the constraint cuts an edge of the box. The result
    depends on the arguments alone.
    """
    is_feasible = box.allows(values)
    if box.constraint is None or is_feasible.all():
        return values
    rng = np.random.default_rng(len(values))
    starts = values[~is_feasible]

    targets = _draw_targets(box, box.constraint, starts, values[is_feasible], rng)
    stops_at_boundary = is_corner[~is_feasible] | (rng.random(len(starts)) < _BOUNDARY_SHARE)
    targets = _prefer_one_axis(box, starts, targets, stops_at_boundary, rng)

    edge_starts, edge_targets = _cut_edges(box, starts[is_corner[~is_feasible]])
    others = np.flatnonzero(~is_corner[~is_feasible])
    rows = others[: min(len(edge_starts), int(_MAX_EDGE_SHARE * len(others)))]
    starts[rows], targets[rows] = edge_starts[: len(rows)], edge_targets[: len(rows)]
    stops_at_boundary[rows] = True

    boundary = _bisect_boundary(box, starts, targets)
    further = np.where(stops_at_boundary, _STEP_INSIDE, rng.random(len(starts)))
    moved = _points_between(box, starts, targets, boundary + (1 - boundary) * further)

    values = values.copy()
    # The way to a target may leave the feasible set again. Then the point goes all the way.
    values[~is_feasible] = np.where(box.allows(moved)[:, None], moved, targets)
    return values


def _cut_edges(box: Box, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends (m, S) of each edge from one of the infeasible ``corners`` to a feasible one."""
    size = len(box.names)
    starts = corners.repeat(size, axis=0)
    is_along_edge = np.tile(np.eye(size, dtype=bool), (len(corners), 1))
    ends = np.where(is_along_edge, np.where(starts == box.upper, box.lower, box.upper), starts)
    is_cut = box.allows(ends)
    return starts[is_cut], ends[is_cut]


def _draw_targets(
    box: Box,
    constraint: Constraint,
    starts: np.ndarray,
    feasible_values: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A feasible point for each of the ``starts`` (m, S) to move towards.

    Most are drawn from the points of the ``constraint`` and the ``feasible_values``. Some are the
    nearest point of the constraint, by which a small, separate part gets samples too.
    """
    known = constraint.feasible_points
    pool = np.vstack([known, feasible_values])
    targets = pool[rng.integers(len(pool), size=len(starts))]

    takes_nearest = rng.random(len(starts)) < _NEAREST_SHARE
    widths = box.upper - box.lower + _TINY
    _, nearest = KDTree(known / widths).query(starts[takes_nearest] / widths)
    targets[takes_nearest] = known[nearest]
    return targets


def _prefer_one_axis(
    box: Box,
    starts: np.ndarray,
    targets: np.ndarray,
    is_selected: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """``targets``, changed so that a selected start moves along one axis where that is enough.

    Such a point stays on its edge or face of the box. The axes are tried from a random one on.
    """
    size = len(box.names)
    first_axes = rng.integers(size, size=len(starts))
    new_targets = targets.copy()
    for turn in range(size):
        is_moved = np.arange(size) == (first_axes[:, None] + turn) % size
        along_axis = np.where(is_moved, targets, starts)
        is_enough = is_selected & box.allows(along_axis)
        new_targets[is_enough] = along_axis[is_enough]
    return new_targets


def _bisect_boundary(box: Box, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The share (m,) of each way from a start to its target that leads just inside the boundary."""
    inside = np.ones(len(starts))
    for halving in range(1, _BISECTIONS + 1):
        trial = inside - 0.5**halving
        inside = np.where(box.allows(_points_between(box, starts, targets, trial)), trial, inside)
    return inside


def _points_between(
    box: Box, starts: np.ndarray, targets: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The points at these ``shares`` (m,) of each way, with each parameter on its own scale."""
    points = starts + shares[:, None] * (targets - starts)
    log = box.is_logarithmic
    points[:, log] = starts[:, log] * (targets[:, log] / starts[:, log]) ** shares[:, None]
    return np.clip(points, box.lower, box.upper)
