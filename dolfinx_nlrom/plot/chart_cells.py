"""The cells of a piecewise linear model, over two parameters."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..common import checks
from ..common.text import matplotlib_properties
from ..models.model import Model, stationary_surrogate_of
from ..online.surrogates import PiecewiseSurrogate
from ..parameters.cell_tree import CellTree
from ..parameters.queries import Values, changed_point
from ..storage.modelfile import PathLike
from .figures import figure_of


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
    """
    surrogate = stationary_surrogate_of(model)
    box, tree, sizes = surrogate.blocks.box, CellTree().packed(), np.array([model.latent_dim])
    if isinstance(surrogate, PiecewiseSurrogate):
        tree, sizes = surrogate.atlas.tree, surrogate.atlas.shapes[:, 0, 0]
    if parameters is None:
        cuts = np.bincount(tree.axes, minlength=len(box.names))
        parameters = [box.names[i] for i in sorted(np.argsort(-cuts, kind="stable")[:2])]
    if isinstance(parameters, str) or not len(set(parameters)) == len(parameters) in (1, 2):
        raise ValueError(f"parameters must be a list of one or two of {list(box.names)}.")
    shown = [
        box.names.index(checks.require_choice("parameters", name, box.names)) for name in parameters
    ]
    point = changed_point(box.names, box.centre[0], {} if at is None else at, "at")
    point = np.clip(point, box.lower, np.nextafter(box.upper, -np.inf))
    corners, colours = [], []
    for j, cell in tree.cells(box):
        if np.delete((cell.lower <= point) & (point < cell.upper), shown).all():
            (left, right), (bottom, top) = [
                *((cell.lower[i], cell.upper[i]) for i in shown),
                (0, 1),
            ][:2]
            corners.append([(left, bottom), (right, bottom), (right, top), (left, top)])
            colours.append(sizes[j])

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        cells = PolyCollection(corners, array=colours, edgecolors="white", linewidths=0.6)
        axes.add_collection(cells)
        for name, i in zip("xy", shown):
            scale = "log" if box.is_logarithmic[i] and box.lower[i] > 0 else "linear"
            axes.set(**{f"{name}scale": scale, f"{name}lim": (box.lower[i], box.upper[i])})
            getattr(axes, f"{name}axis").label.set(**matplotlib_properties(box.names[i]))
        if len(shown) == 1:
            axes.set(ylim=(0, 1), yticks=[])
        axes.set_title(f"{len(corners)} of {model.charts} charts")
        figure.colorbar(cells, label="dimension", ticks=MaxNLocator(integer=True, min_n_ticks=1))

    return figure_of(draw, path, (7, 4.5))
