"""The tree of cells, and its form as arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_nlrom.parameters.box import Box, Constraint
from dolfinx_nlrom.parameters.cell_tree import ROOT, CellTree, half_paths, is_inside
from dolfinx_nlrom.parameters.cuts import Cut, cut_along
from dolfinx_nlrom.parameters.expressions import Program

pytestmark = pytest.mark.serial
BOX = Box(("x", "y"), np.array([0.0, 0.0]), np.array([4.0, 2.0]))


def example_tree():
    """x is cut at 2. The right half is cut at y = 1, and its lower part at x = 3."""
    return CellTree({(1, 0): Cut(0, 3.0), ROOT: Cut(0, 2.0), (1,): Cut(1, 1.0)})


def random_tree(rng, cut_count):
    tree = CellTree()
    for _ in range(cut_count):
        cells = list(tree.cells(BOX).items())
        path, cell = cells[rng.integers(len(cells))]
        axis = int(rng.integers(2))
        tree.cuts[path] = Cut(axis, rng.uniform(cell.lower[axis], cell.upper[axis]))
    return tree


def test_paths():
    assert half_paths((1,)) == ((1, 0), (1, 1))
    assert is_inside((1, 0), (1,)) and is_inside((1,), (1,)) and is_inside((0,), ROOT)
    assert not is_inside((1,), (1, 0)) and not is_inside((0, 1), (1,))


def test_a_tree_without_cuts_is_the_whole_box():
    tree = CellTree()
    assert tree.leaves() == [ROOT] and tree.cells(BOX) == {ROOT: BOX}
    packed = tree.packed()
    assert packed.children.shape == (0, 2) and packed.locate(np.array([9.0, -9.0])) == 0
    assert list(packed.cells(BOX)) == [(0, BOX)]


def test_leaves_and_cells_come_from_below_to_above_in_any_order_of_the_cuts():
    tree = example_tree()
    assert tree.leaves() == list(tree.cells(BOX)) == [(0,), (1, 0, 0), (1, 0, 1), (1, 1)]
    assert [cell.ranges for cell in tree.cells(BOX).values()] == [
        {"x": (0, 2), "y": (0, 2)},
        {"x": (2, 3), "y": (0, 1)},
        {"x": (3, 4), "y": (0, 1)},
        {"x": (2, 4), "y": (1, 2)},
    ]


def test_fold_joins_the_results_of_the_halves():
    def join(cut, below, above):
        return f"({below} |{cut.level:g}| {above})"

    tree = example_tree()
    assert tree.fold(len, join) == "(1 |2| ((3 |3| 3) |1| 2))"
    assert tree.fold(len, join, (1, 0)) == "(3 |3| 3)"


def test_prune_removes_the_cuts_inside_a_cell_and_no_others():
    tree = example_tree()
    tree.cuts[(0,)] = Cut(1, 0.5)
    tree.prune((1, 1))
    assert len(tree.cuts) == 4
    tree.prune((1,))
    assert tree.leaves() == [(0, 0), (0, 1), (1,)] and set(tree.cuts) == {ROOT, (0,)}
    tree.prune(ROOT)
    assert tree.cuts == {}


def test_graft_cuts_a_leaf_as_another_tree_cuts_its_box():
    tree = CellTree({ROOT: Cut(0, 2.0)})
    subtree = CellTree({ROOT: Cut(1, 1.0), (0,): Cut(0, 3.0)})
    tree.graft((1,), subtree)
    tree.graft((0,), CellTree())
    assert tree.cuts == example_tree().cuts and set(subtree.cuts) == {ROOT, (0,)}


def test_the_arrays_are_those_of_the_file_format():
    packed = example_tree().packed()
    assert packed.axes.tolist() == [0, 1, 0] and packed.levels.tolist() == [2, 1, 3]
    assert packed.children.tolist() == [[~0, 1], [2, ~3], [~1, ~2]]
    assert packed.axes.dtype == packed.children.dtype == np.int64


@pytest.mark.parametrize(
    ("point", "cell"),
    [
        ([np.nextafter(2, 0), 0.5], 0),
        ([2, 0.5], 1),  # A point on a cut belongs to the side above it.
        ([3, np.nextafter(1, 0)], 2),
        ([2, 1], 3),
        ([-50, 50], 0),  # The outer cells reach beyond the box.
        ([50, -50], 2),
    ],
)
def test_locate_on_cuts_and_outside_the_box(point, cell):
    assert example_tree().packed().locate(np.array(point, dtype=float)) == cell


@given(st.integers(0, 10**6), st.integers(1, 30))
def test_both_forms_of_a_tree_have_the_same_cells_which_tile_the_box(seed, cut_count):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, cut_count)
    cells, packed = list(tree.cells(BOX).values()), tree.packed()
    assert len(cells) == cut_count + 1
    assert sum(np.prod(cell.upper - cell.lower) for cell in cells) == pytest.approx(8)

    packed_ranges = {number: cell.ranges for number, cell in packed.cells(BOX)}
    assert packed_ranges == {number: cell.ranges for number, cell in enumerate(cells)}
    for node, children in enumerate(packed.children):
        assert all(child < 0 or child > node for child in children)
    for point in rng.uniform(BOX.lower, BOX.upper, (20, 2)):
        holders = [number for number, cell in enumerate(cells) if cell.contains(point[None])[0]]
        assert holders == [packed.locate(point)]


def test_each_cell_keeps_the_constraint_with_feasible_points_of_its_own():
    y_below_x = Program.of([("lt", ("parameter", 1), ("parameter", 0))])
    values = np.random.default_rng(0).uniform(BOX.lower, BOX.upper, (200, 2))
    values = values[values[:, 1] < values[:, 0]]
    box = Box(BOX.names, BOX.lower, BOX.upper, Constraint(y_below_x, "y < x", values))
    for cell in CellTree({ROOT: cut_along(box, values, axis=0)}).cells(box).values():
        points = cell.constraint.feasible_points
        assert len(points) > 0 and cell.contains(points).all()
