"""Errors, bounds and training history as Matplotlib figures."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model import Model
from ..online import checks
from ..storage.modelfile import PathLike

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
        left, right = figure.subplots(1, 2, sharey=True)
        for label, found in named.items():
            x = found.parameters[name]
            order = np.argsort(x)
            for axes, y in ((left, found.error), (right, found.error_bound)):
                axes.plot(x[order], ratio(y, found.norm, 0)[order], ".-", label=label)
        left.set(xlabel=name, ylabel="relative to the solution's norm", title="Error", yscale="log")
        right.set(xlabel=name, title="Error bound")
        left.legend()

    return _figure(draw, path)


def history(model: Model, path: PathLike | None = None) -> Figure | None:
    """Plot the two change measures and the objective of training.

    Returns:
        The Matplotlib figure on rank 0.
    """
    checks.instance("model", model, Model, "train or reduce")
    course = model.history
    if not len(course):
        raise ValueError("model has no training history: it is linear, or fitted to snapshots.")
    steps = np.arange(1, len(course) + 1)

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        left.semilogy(steps, course.change, ".-", label="reconstruction (stopping rule)")
        left.semilogy(steps, course.frobenius_change, ".--", label="lifting matrix (Frobenius)")
        left.set(xlabel="iteration", ylabel="relative change", title="Change")
        left.legend()
        right.semilogy(steps, course.objective, ".-")
        right.set(xlabel="iteration", ylabel="weighted squared residual", title="Objective")
        for axes in (left, right):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    return _figure(draw, path)


def _figure(draw: Callable[[Figure], None], path: PathLike | None) -> Figure | None:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.rank:
        return None
    if path is None:
        from matplotlib import pyplot
    figure = (pyplot.figure if path is None else Figure)(figsize=(10, 4), layout="constrained")
    draw(figure)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    if path is None:
        pyplot.show()
    else:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    return figure
