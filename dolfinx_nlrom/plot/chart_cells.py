"""The cells of a piecewise linear model, in a slice of the box along one or two parameters."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..common import checks
from ..common.text import matplotlib_properties
from ..models.model import Model, stationary_surrogate_of
from ..online.piecewise.piecewise_surrogate import PiecewiseSurrogate
from ..parameters.box import Box
from ..parameters.cell_tree import CellTree, PackedTree
from ..parameters.queries import Values, changed_point
from ..storage.modelfile import PathLike
from .figures import make_figure

_FIGURE_SIZE = (7, 4.5)


def charts(
    model: Model,
    path: PathLike | None = None,
    *,
    parameters: Sequence[str] | None = None,
    at: Values | None = None,
) -> Figure | None:
    """Draw the cells of the charts, each coloured by its dimension.

    Args:
        model: The model. One without charts has one cell.
        path: The file to write.
        parameters: The names on the two axes. The default is the two that are cut most often.
        at: Where to slice the other parameters. The default is the middle of their ranges.

    Returns:
        The Matplotlib figure on rank 0.

    Example:
        With the model of the example of `reduce`:

        >>> figure = nlrom.plot.charts(model, "charts.png", parameters=["c", "k"])
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
        ('c', 'k')
    """
    surrogate = stationary_surrogate_of(model)
    box = surrogate.blocks.box
    if isinstance(surrogate, PiecewiseSurrogate):
        tree = surrogate.atlas.tree
        chart_dimensions = surrogate.atlas.shapes[:, 0, 0]
    else:
        tree = CellTree().packed()
        chart_dimensions = np.array([model.latent_dim])
    shown = _shown_parameters(parameters, box, tree)
    point = changed_point(box.names, box.centre[0], {} if at is None else at, "at")
    # A cell does not hold its upper faces.
    point = np.clip(point, box.lower, np.nextafter(box.upper, -np.inf))

    rectangles, dimensions = [], []
    for chart, cell in tree.cells(box):
        holds_coordinate = (cell.lower <= point) & (point < cell.upper)
        if np.delete(holds_coordinate, shown).all():
            rectangles.append(_corners(cell.lower[shown], cell.upper[shown]))
            dimensions.append(chart_dimensions[chart])

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        cells = PolyCollection(rectangles, array=dimensions, edgecolors="white", linewidths=0.6)
        axes.add_collection(cells)
        _set_up_axes(axes, box, shown)
        axes.set_title(f"{len(rectangles)} of {model.charts} charts")
        figure.colorbar(cells, label="dimension", ticks=MaxNLocator(integer=True, min_n_ticks=1))

    return make_figure(draw, path, _FIGURE_SIZE)


def _shown_parameters(parameters: Sequence[str] | None, box: Box, tree: PackedTree) -> list[int]:
    """Return the indices of the user's ``parameters``, or of the two that ``tree`` cuts most."""
    if parameters is None:
        cut_counts = np.bincount(tree.axes, minlength=len(box.names))
        return sorted(np.argsort(-cut_counts, kind="stable")[:2].tolist())
    if (
        isinstance(parameters, str)
        or len(set(parameters)) != len(parameters)
        or len(parameters) not in (1, 2)
    ):
        raise ValueError(f"parameters must be a list of one or two of {list(box.names)}.")
    names = [checks.require_choice("parameters", name, box.names) for name in parameters]
    return [box.names.index(name) for name in names]


def _corners(lower: np.ndarray, upper: np.ndarray) -> list[tuple[float, float]]:
    """List the corners of a rectangle. An interval becomes one of height one."""
    left, right = lower[0], upper[0]
    bottom, top = (lower[1], upper[1]) if len(lower) == 2 else (0, 1)
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def _set_up_axes(axes: Axes, box: Box, shown: list[int]) -> None:
    """Give ``axes`` the names, the ranges and the scales of the ``shown`` parameters."""

    def scale(index: int) -> str:
        return "log" if box.is_logarithmic[index] and box.lower[index] > 0 else "linear"

    x = shown[0]
    axes.set(xscale=scale(x), xlim=(box.lower[x], box.upper[x]))
    axes.xaxis.label.set(**matplotlib_properties(box.names[x]))
    if len(shown) == 1:
        axes.set(ylim=(0, 1), yticks=[])
        return
    y = shown[1]
    axes.set(yscale=scale(y), ylim=(box.lower[y], box.upper[y]))
    axes.yaxis.label.set(**matplotlib_properties(box.names[y]))
