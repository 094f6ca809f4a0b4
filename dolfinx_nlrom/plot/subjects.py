"""What the explorer's sliders ask: a stationary model, or a transient one at a time."""

import warnings
from typing import NamedTuple

import numpy as np

from ..models.model import Model, Solution, blocks_of, field_weights_of
from ..models.transient_model import (
    Frames,
    TransientModel,
    TransientSolution,
    frames_of,
    signals_of,
    transient_surrogate_of,
)
from ..online.transient.logs import signals_by_name
from ..online.transient.signals import Inputs
from ..parameters.sampling import draw

_MOST_OUTPUTS = 12
# A value of so many characters leaves room for its bound on the same line.
_SHORT_VALUE = 15
# So many times of a trajectory set its colour scale.
_SCALE_TIMES = 12


class View(NamedTuple):
    """The ``solution`` at the sliders' ``row``, the ``weights`` (K + G,) of the field to draw,
    those of ``others`` that share its colour scale, and ``lines`` of text."""

    solution: Solution | TransientSolution
    row: np.ndarray
    weights: np.ndarray
    others: list[np.ndarray]
    lines: list[str]


class Stationary:
    """A ``model`` whose sliders are its parameters: those of ``box``, at ``start`` by default."""

    def __init__(self, model: Model) -> None:
        self._model, self.box = model, blocks_of(model).box
        self.start = self.box.centre[0]

    def typical(self) -> np.ndarray:
        """The weights (r, K + G) of solutions from all over the box."""
        values = draw(self.box, 64, np.random.default_rng(0))
        return field_weights_of(self._model, self._model.solve(values))

    def view(self, row: np.ndarray) -> View:
        """That with the sliders at ``row``."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The view says it.
            solution = self._model.solve(dict(zip(self.box.names, row)))
        return View(
            solution, row, field_weights_of(self._model, solution)[0], [], _report(solution)
        )


class InTime:
    """The like for a transient ``model`` under these ``inputs``. Its last slider is the time."""

    def __init__(self, model: TransientModel, inputs: Inputs | None) -> None:
        self._model, self._parameters, name = model, blocks_of(model).box, "t"
        while name in model.parameters:
            name += "_"
        centre = self._parameters.centre[0]
        given = dict.fromkeys(model.inputs, 1.0) if inputs is None else inputs
        # They are read here, since `_solve` would hide a warning about their time stamps.
        self._inputs = signals_by_name(model.inputs, given, transient_surrogate_of(model).clock)
        self._solve(centre)
        if np.ndim(self._solution.error_bound):
            raise ValueError("inputs is a batch. Give one signal for each input.")
        self._inputs, self._times = signals_of(self._solution), self._solution.times
        self.box = self._parameters.with_range(name, *self._times[[0, -1]])
        self.start = np.append(centre, self._times[-1])

    def _solve(self, row: np.ndarray) -> None:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            solution = self._model.solve(dict(zip(self._parameters.names, row)), self._inputs)
        self._row, self._solution = row, solution
        self._states: Frames[np.ndarray] = frames_of(self._model, solution, np.array)[0]
        spread = np.linspace(0, len(self._states) - 1, _SCALE_TIMES).round().astype(int)
        self._others = [self._states[index] for index in spread]

    def typical(self) -> np.ndarray:
        """The weights (r, K + G) of states from all over the box."""
        found, rng = list(self._others), np.random.default_rng(0)
        for row in draw(self._parameters, 8, rng) if self._parameters.names else ():
            self._solve(row)
            found += self._others
        return np.array(found)

    def view(self, row: np.ndarray) -> View:
        """That at the time nearest to the last of ``row``."""
        if not np.array_equal(row[:-1], self._row):
            self._solve(row[:-1])
        index = int(abs(self._times - row[-1]).argmin())
        lines = [f"{name} = {np.asarray(s)[index]:.4g}" for name, s in self._inputs.items()]
        lines += [""] * bool(lines) + _report(self._solution, index)
        row = np.append(row[:-1], self._times[index])
        return View(self._solution, row, self._states[index], self._others, lines)


def subject_of(model: Model, inputs: Inputs | None) -> Stationary | InTime:
    """That of the user's arguments."""
    if isinstance(model, TransientModel):
        return InTime(model, inputs)
    if inputs is not None:
        raise TypeError("inputs is for a transient model. Leave it out.")
    return Stationary(model)


def _report(solution: Solution | TransientSolution, index: int | None = None) -> list[str]:
    """The bound, and the outputs at the time with this ``index``, in lines."""
    lines = [
        f"Relative error <= {solution.relative_error_bound:.1e}",
        "certified" if solution.certified else "not certified",
    ]
    for name, value in list(solution.outputs.items())[:_MOST_OUTPUTS]:
        bounds = solution.output_bounds[name]
        if index is not None:
            value, bounds = np.asarray(value)[index], np.asarray(bounds)[index]
        if np.iscomplexobj(value) and np.ndim(value):
            name, value = f"|{name}|", np.abs(value)
        if np.ndim(value):
            name, text = f"{name} ({np.size(value)})", f"{np.min(value):.4g} to {np.max(value):.4g}"
        else:
            text = f"{value:.4g}" if np.iscomplexobj(value) else f"{value:.6g}"
        if len(solution.outputs) <= _MOST_OUTPUTS // 2:
            lines.append("")
        numbers = [f"  {text}", f"  \u00b1 {np.max(bounds):.1e}"]
        if len(text) <= _SHORT_VALUE:
            numbers = [f"  {text} {numbers[1].lstrip()}"]
        lines += [name, *numbers]
    if len(solution.outputs) > _MOST_OUTPUTS:
        lines.append("...")
    return lines
