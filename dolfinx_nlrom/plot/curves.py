"""Errors, bounds and training history as Matplotlib figures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model import Model
from ..online import checks
from ..storage.modelfile import PathLike
from .figures import figure_of

if TYPE_CHECKING:
    from ..offline.validation import Validation


def error_curves(
    validations: "Validation | Mapping[str, Validation]",
    path: PathLike | None = None,
    *,
    parameter: str | None = None,
) -> Figure | None:
    """Plot the relative error and its bound against a parameter.

    Args:
        validations: The result of `validate`, or a dict of them by the name to show.
        path: The file to write.
        parameter: The name on the horizontal axis. The default is the first one that varies.

    Returns:
        The Matplotlib figure on rank 0.
    """
    from ..offline.validation import Validation, ratio

    named = validations if isinstance(validations, Mapping) else {"model": validations}
    for validation in named.values() or [None]:
        checks.instance("validations", validation, Validation, "validate")
    values = next(iter(named.values())).parameters
    varying = [name for name, column in values.items() if len(set(column)) > 1]
    name = checks.choice("parameter", parameter or (varying or list(values))[0], values)

    def draw(figure: Figure) -> None:
        left, right = _panels(figure, True)
        for label, found in named.items():
            x = found.parameters[name]
            order = np.argsort(x)
            for axes, y in ((left, found.error), (right, found.error_bound)):
                axes.plot(x[order], ratio(y, found.norm, 0)[order], ".-", label=label)
        left.set(xlabel=name, ylabel="relative to the solution's norm", title="Error", yscale="log")
        right.set(xlabel=name, title="Error bound")
        left.legend()

    return figure_of(draw, path, (10, 4))


def history(model: Model, path: PathLike | None = None) -> Figure | None:
    """Plot the two change measures and the objective of training.

    Returns:
        The Matplotlib figure on rank 0.
    """
    checks.instance("model", model, Model, "train or reduce")
    course = model.history
    steps = np.arange(1, len(course) + 1)

    def draw(figure: Figure) -> None:
        left, right = _panels(figure, False)
        left.plot(steps, course.change, ".-", label="reconstruction (stopping rule)")
        left.plot(steps, course.frobenius_change, ".--", label="lifting matrix (Frobenius)")
        left.set(xlabel="iteration", ylabel="relative change", title="Change")
        left.legend()
        if not len(course):
            figure.suptitle("No training history: the model is linear, or fitted to snapshots")
        right.plot(steps, course.objective, ".-")
        right.set(xlabel="iteration", ylabel="weighted squared residual", title="Objective")
        for axes in (left, right):
            if any(np.any(np.greater(line.get_ydata(), 0)) for line in axes.lines):
                axes.set_yscale("log")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    return figure_of(draw, path, (10, 4))


def _panels(figure: Figure, shared: bool) -> list[Axes]:
    panels = list(figure.subplots(1, 2, sharey=shared))
    for axes in panels:
        axes.grid(alpha=0.3)
    return panels
