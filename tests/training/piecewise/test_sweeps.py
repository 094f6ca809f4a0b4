"""An ablation of the sweeps: the same cells and sizes, with the plain POD and with training."""

from dataclasses import replace

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
import problems
from dolfinx_nlrom.training.fresh_bounds import relative_bounds
from dolfinx_nlrom.training.piecewise.cell_pod import smallest_passing_size
from dolfinx_nlrom.training.train import train_charts_of_size
from dolfinx_nlrom.training.tuning import ChartTuning

pytestmark = pytest.mark.serial
# No check enlarges a chart and no sweep shrinks one, so the POD alone decides cells and sizes.
SWEPT = ChartTuning(check_factors=(), sweep_reach=1)
PLAIN = replace(SWEPT, sweeps=0)


def worst_bound_by_cell(surrogate):
    """The largest relative bound of each chart, at parameters that no training has seen."""
    rng = np.random.default_rng(1)
    worst = []
    for _, cell in surrogate.atlas.tree.cells(surrogate.blocks.box):
        values = rng.uniform(cell.lower, cell.upper, (1000, len(cell.names)))
        worst.append(relative_bounds(surrogate, values).max())
    return np.array(worst)


# The ratios are 0.59 to 0.61 on the first problem, and 0.88 to 0.92 on the second. Sweeps that take
# a tenth of their step give at least 0.87 and 0.95, and sweeps that weigh all samples alike give at
# least 0.97.
@pytest.mark.parametrize(
    ("arguments", "rtol", "max_ratio"),
    [(lambda: problems.vortices(16), 1e-4, 0.7), (problems.rich, 1e-3, 0.94)],
    ids=["vortices", "rich"],
)
def test_sweeps_lower_the_worst_bound_of_every_chart(arguments, rtol, max_ratio):
    problem = nlrom.AffineProblem(**arguments())
    blocks = nlrom.project(problem, nlrom.residual_basis(problem, 1e-4 * rtol))
    swept, _ = train_charts_of_size(blocks, 4, None, rtol, SWEPT)
    plain, _ = train_charts_of_size(blocks, 4, None, rtol, PLAIN)

    assert len(swept.atlas) > 3
    np.testing.assert_array_equal(swept.atlas.tree.axes, plain.atlas.tree.axes)
    np.testing.assert_array_equal(swept.atlas.tree.levels, plain.atlas.tree.levels)
    np.testing.assert_array_equal(swept.atlas.shapes[..., 0], plain.atlas.shapes[..., 0])
    assert (len(swept.history), len(plain.history)) == (2, 0)

    ratios = worst_bound_by_cell(swept) / worst_bound_by_cell(plain)
    assert ratios.max() < max_ratio


@pytest.mark.parametrize("needed", range(1, 14))
def test_the_size_of_a_chart_is_found_from_any_guess(needed):
    for guess in range(1, 16):
        assert smallest_passing_size(lambda size: size >= needed, guess, max_size=12) == needed
