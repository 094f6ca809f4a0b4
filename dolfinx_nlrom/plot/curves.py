"""Errors, bounds, outputs in time and training history as Matplotlib figures."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..common import checks
from ..common.text import matplotlib_properties
from ..models.model import Model
from ..models.transient_solution import TransientSolution, signals_of
from ..storage.modelfile import PathLike
from .figures import make_figure

if TYPE_CHECKING:
    from ..offline.validation import Validation

# Sizes of figures, in inches.
_WIDTH = 10
_HEIGHT = 4
_ROW_HEIGHT = 1.8
_MARGIN_HEIGHT = 0.6
_GRID_OPACITY = 0.3
# An output with more curves than this gets no legend.
_MAX_LEGEND_ENTRIES = 8
_LEGEND_ROWS = 4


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

    Example:
        With the problem and the model of the example of `reduce`:

        >>> sweep = nlrom.validate(problem, model, {"k": 0.5, "c": [0, 5, 10]})
        >>> figure = nlrom.plot.error_curves(sweep, "errors.png")
        >>> [(axes.get_title(), axes.get_xlabel()) for axes in figure.axes]
        [('Error', 'c'), ('Error bound', 'c')]
    """
    from ..offline.validation import Validation, ratio_without_nan

    named = validations if isinstance(validations, Mapping) else {"model": validations}
    for validation in named.values() or [None]:  # An empty dict is refused like None.
        checks.require_instance("validations", validation, Validation, "validate")
    abscissa = _choose_abscissa(parameter, next(iter(named.values())).parameters)

    def draw(figure: Figure) -> None:
        """Put the errors on the left, and their bounds on the right."""
        error_axes, bound_axes = _side_by_side(figure, share_y=True)
        for label, validation in named.items():
            x = validation.parameters[abscissa]
            order = np.argsort(x)
            errors = ratio_without_nan(validation.error, validation.norm, 0)
            bounds = ratio_without_nan(validation.error_bound, validation.norm, 0)
            error_axes.plot(x[order], errors[order], ".-", label=label)
            bound_axes.plot(x[order], bounds[order], ".-", label=label)
        error_axes.set(ylabel="relative to the solution's norm", title="Error", yscale="log")
        bound_axes.set(title="Error bound")
        for axes in (error_axes, bound_axes):
            axes.xaxis.label.set(**matplotlib_properties(abscissa))
        _add_literal_legend(error_axes, [str(label) for label in named])

    return make_figure(draw, path, (_WIDTH, _HEIGHT))


def _choose_abscissa(parameter: str | None, values: Mapping[str, np.ndarray]) -> str:
    """Return the user's ``parameter``, or else the first name whose ``values`` are not all one."""
    if not values:
        raise ValueError("validations has no parameter to plot against. Print it instead.")
    varying = [name for name, column in values.items() if len(set(column)) > 1]
    default = varying[0] if varying else next(iter(values))
    return checks.require_choice("parameter", parameter or default, values)


def _add_literal_legend(axes: Axes, labels: list[str]) -> None:
    """Add a legend that shows the ``labels`` of the lines of ``axes`` exactly as they are."""
    # The labels go in afterwards, since a legend omits one that starts with an underscore.
    legend = axes.legend(axes.lines, ["model"] * len(labels))
    for text, label in zip(legend.texts, labels):
        text.set(**matplotlib_properties(label))


def history(model: Model, path: PathLike | None = None) -> Figure | None:
    """Plot the two measures of change and the objective, for each iteration of training.

    Args:
        model: A model from `train` or `reduce`. One that was not trained gives empty panels.
        path: The file to write.

    Returns:
        The Matplotlib figure on rank 0.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> projected = nlrom.project(problem, nlrom.residual_basis(problem, rtol=1e-4))
        >>> trained = nlrom.train(projected, latent_dim=2, samples=32, equation="least_residual")
        >>> figure = nlrom.plot.history(trained, "history.png")
        >>> [axes.get_title() for axes in figure.axes]
        ['Change', 'Objective']
    """
    checks.require_instance("model", model, Model, "train or reduce")
    record = model.history
    iterations = np.arange(1, len(record) + 1)

    def draw(figure: Figure) -> None:
        """Put the changes on the left, and the objective on the right."""
        change_axes, objective_axes = _side_by_side(figure, share_y=False)
        change_axes.plot(iterations, record.change, ".-", label="reconstruction (stopping rule)")
        change_axes.plot(
            iterations, record.frobenius_change, ".--", label="lifting matrix (Frobenius)"
        )
        change_axes.set(xlabel="iteration", ylabel="relative change", title="Change")
        change_axes.legend()
        objective_axes.plot(iterations, record.objective, ".-")
        objective_axes.set(
            xlabel="iteration", ylabel="weighted squared residual", title="Objective"
        )
        for axes in (change_axes, objective_axes):
            if any(np.any(np.greater(line.get_ydata(), 0)) for line in axes.lines):
                axes.set_yscale("log")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if not len(record):
            figure.suptitle("No training history: the model is linear, or fitted to snapshots")

    return make_figure(draw, path, (_WIDTH, _HEIGHT))


def _side_by_side(figure: Figure, share_y: bool) -> list[Axes]:
    panels = list(figure.subplots(1, 2, sharey=share_y))
    for axes in panels:
        axes.grid(alpha=_GRID_OPACITY)
    return panels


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

    Example:
        With the transient model of the example of `reduce`:

        >>> response = transient_model.solve({"k": 0.5, "c": 2}, {"power": np.cos})
        >>> figure = nlrom.plot.outputs(response, "outputs.png")
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['power (input)', 'mean', 'error bound']
    """
    signals = signals_of(solution)
    listed = [names] if isinstance(names, str) else names or solution.outputs
    shown = [checks.require_choice("names", name, solution.outputs) for name in listed]
    if not shown:
        raise ValueError("solution has no outputs. Give the problem `outputs`, or use plot.series.")
    row_count = len(signals) + len(shown)

    def draw(figure: Figure) -> None:
        """Give each input a row, and then each output a row with its bound on the right."""
        rows = figure.subplots(row_count, 2, sharex=True, squeeze=False)
        for (signal_axes, unused_axes), (name, signal) in zip(rows, signals.items()):
            distinct_signals = np.unique(_as_curves(signal, solution), axis=0)
            signal_axes.plot(solution.times, distinct_signals.T, color="dimgray", linewidth=1)
            signal_axes.yaxis.label.set(**matplotlib_properties(f"{name} (input)"))
            unused_axes.remove()
        for (value_axes, bound_axes), name in zip(rows[len(signals) :], shown):
            _draw_output(value_axes, bound_axes, solution, name)
        for axes in figure.axes:
            axes.grid(alpha=_GRID_OPACITY)
        for axes in rows[-1]:
            axes.set(xlabel="t")
        if not np.all(solution.certified):
            figure.suptitle("Not certified")

    return make_figure(draw, path, (_WIDTH, _MARGIN_HEIGHT + _ROW_HEIGHT * row_count))


def _draw_output(
    value_axes: Axes, bound_axes: Axes, solution: TransientSolution, name: str
) -> None:
    """Draw the curves of the output ``name`` with their bands, and their bounds after the start."""
    times = solution.times
    values = _as_curves(solution.outputs[name], solution)
    bounds = _as_curves(solution.output_bounds[name], solution)
    labels = _curve_labels(solution.outputs[name].shape, np.ndim(solution.error_bound))
    for value, bound, label in zip(values, bounds, labels):
        (line,) = value_axes.plot(times, value, label=label)
        colour = line.get_color()
        value_axes.fill_between(times, value - bound, value + bound, color=colour, alpha=0.25)
        bound_axes.plot(times[1:], bound[1:], color=colour)
    value_axes.yaxis.label.set(**matplotlib_properties(name))
    if 1 < len(labels) <= _MAX_LEGEND_ENTRIES:
        value_axes.legend(fontsize="x-small", ncols=math.ceil(len(labels) / _LEGEND_ROWS))
    fits_log_scale = ((bounds > 0) & (bounds < np.inf))[:, 1:].any()
    bound_axes.set(ylabel="error bound", yscale="log" if fits_log_scale else "linear")


def _as_curves(array: np.ndarray, solution: TransientSolution) -> np.ndarray:
    """Rearrange an ``array`` (batch..., times, sensors...) of ``solution`` as (curves, times)."""
    time_axis = np.ndim(solution.error_bound)
    return np.moveaxis(array, time_axis, -1).reshape(-1, len(solution.times))


def _curve_labels(shape: tuple[int, ...], batch_ndim: int) -> list[str]:
    """Name each curve of an output of this ``shape``, whose first axes are those of the batch."""
    queries = [""]
    if batch_ndim:
        queries = [
            f"query {', '.join(map(str, index))}" for index in np.ndindex(shape[:batch_ndim])
        ]
    sensors = [""]
    if len(shape) > batch_ndim + 1:
        sensors = [f"sensor {j}" for j in range(shape[-1])]
    return [f"{query} {sensor}".strip() for query in queries for sensor in sensors]
