"""Errors, bounds, outputs in time and training history as Matplotlib figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..common import checks
from ..common.text import matplotlib_properties
from ..models.model import Model
from ..models.transient_model import TransientSolution, signals_of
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
    from ..offline.validation import Validation, ratio_without_nan

    named = validations if isinstance(validations, Mapping) else {"model": validations}
    for validation in named.values() or [None]:
        checks.require_instance("validations", validation, Validation, "validate")
    values = next(iter(named.values())).parameters
    if not values:
        raise ValueError("validations has no parameter to plot against. Print it instead.")
    varying = [name for name, column in values.items() if len(set(column)) > 1]
    name = checks.require_choice("parameter", parameter or (varying or list(values))[0], values)

    def draw(figure: Figure) -> None:
        left, right = _panels(figure, True)
        for label, validation in named.items():
            x = validation.parameters[name]
            order = np.argsort(x)
            for axes, y in ((left, validation.error), (right, validation.error_bound)):
                axes.plot(
                    x[order], ratio_without_nan(y, validation.norm, 0)[order], ".-", label=label
                )
        left.set(ylabel="relative to the solution's norm", title="Error", yscale="log")
        right.set(title="Error bound")
        for axes in (left, right):
            axes.xaxis.label.set(**matplotlib_properties(name))
        # The names go in afterwards, since a legend omits a label that starts with an underscore.
        for text, label in zip(left.legend(left.lines, ["model"] * len(named)).texts, named):
            text.set(**matplotlib_properties(str(label)))

    return figure_of(draw, path, (10, 4))


def history(model: Model, path: PathLike | None = None) -> Figure | None:
    """Plot the two change measures and the objective of training.

    Returns:
        The Matplotlib figure on rank 0.
    """
    checks.require_instance("model", model, Model, "train or reduce")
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


def outputs(
    solution: TransientSolution, path: PathLike | None = None, *, names: Sequence[str] | None = None
) -> Figure | None:
    """Plot a transient's inputs and outputs against time.

    The true output lies in the band around each curve. That is mostly too thin to see, so the
    bound has a panel of its own. Each query of a batch and each sensor has a curve.

    Args:
        solution: From a transient model's ``solve``.
        path: The file to write.
        names: The outputs to show. The default is all.

    Returns:
        The Matplotlib figure on rank 0.
    """
    signals, times = signals_of(solution), solution.times
    listed = [names] if isinstance(names, str) else names or solution.outputs
    shown = [checks.require_choice("names", name, solution.outputs) for name in listed]
    if not shown:
        raise ValueError("solution has no outputs. Give the problem `outputs`, or use plot.series.")

    def curves(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, np.ndim(solution.error_bound), -1).reshape(-1, len(times))

    def draw(figure: Figure) -> None:
        panels = figure.subplots(len(signals) + len(shown), 2, sharex=True, squeeze=False)
        for (left, right), (name, signal) in zip(panels, signals.items()):
            left.plot(times, np.unique(curves(signal), axis=0).T, color="dimgray", linewidth=1)
            left.yaxis.label.set(**matplotlib_properties(f"{name} (input)"))
            right.remove()
        for (left, right), name in zip(panels[len(signals) :], shown):
            values, bounds = curves(solution.outputs[name]), curves(solution.output_bounds[name])
            labels = _labels(solution.outputs[name].shape, np.ndim(solution.error_bound))
            for value, bound, label in zip(values, bounds, labels):
                colour = left.plot(times, value, label=label)[0].get_color()
                left.fill_between(times, value - bound, value + bound, color=colour, alpha=0.25)
                right.plot(times[1:], bound[1:], color=colour)
            positive = ((bounds > 0) & (bounds < np.inf))[:, 1:].any()
            left.yaxis.label.set(**matplotlib_properties(name))
            if 1 < len(labels) <= 8:
                left.legend(fontsize="x-small", ncols=-(-len(labels) // 4))
            right.set(ylabel="error bound", yscale="log" if positive else "linear")
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        for axes in panels[-1]:
            axes.set(xlabel="t")
        if not np.all(solution.certified):
            figure.suptitle("Not certified")

    return figure_of(draw, path, (10, 0.6 + 1.8 * (len(signals) + len(shown))))


def _labels(shape: tuple[int, ...], axes: int) -> list[str]:
    """One for each curve of an output with this ``shape``, whose first ``axes`` are a batch."""
    queries = [
        f"query {', '.join(map(str, index))}" * bool(axes) for index in np.ndindex(shape[:axes])
    ]
    sensors = [f"sensor {j}" for j in range(shape[-1])] if len(shape) > axes + 1 else [""]
    return [f"{query} {sensor}".strip() for query in queries for sensor in sensors]


def _panels(figure: Figure, shared: bool) -> list[Axes]:
    panels = list(figure.subplots(1, 2, sharey=shared))
    for axes in panels:
        axes.grid(alpha=0.3)
    return panels
