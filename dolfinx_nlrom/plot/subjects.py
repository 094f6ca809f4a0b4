"""What the explorer's sliders ask: a stationary model, or a transient one at a time.

Both kinds of *subject* have a ``box`` with a range for each slider, a ``default_row`` of their
values, and the methods ``typical_weights`` and ``view``. The *weights* (K + G,) of a field are its
factors on the K basis vectors and the G Dirichlet extensions.
"""

import warnings
from typing import NamedTuple, TypeAlias

import numpy as np

from ..models.frames import Frames
from ..models.model import Model, blocks_of, field_weights_of
from ..models.solution import Solution
from ..models.transient_model import TransientModel, frames_of, transient_surrogate_of
from ..models.transient_solution import TransientSolution, signals_of
from ..online.transient.logs import signals_by_name
from ..online.transient.signals import Inputs
from ..parameters.sampling import draw
from .readout import readout_lines

# So many solutions, or trajectories, show how large a field gets in the box.
_TYPICAL_SOLUTIONS = 64
_TYPICAL_TRAJECTORIES = 8
# So many times of a trajectory set its colour scale.
_SCALE_TIMES = 12


class SliderView(NamedTuple):
    """What the explorer shows for one position of its sliders.

    Attributes:
        solution: The model's answer.
        row: The values of the sliders. A time has been moved to the nearest step.
        weights: The weights of the field to draw.
        scale_weights: The weights of other fields that the colour scale has to cover.
        lines: The text beside the field.
    """

    solution: Solution | TransientSolution
    row: np.ndarray
    weights: np.ndarray
    scale_weights: list[np.ndarray]
    lines: list[str]


class StationarySubject:
    """A stationary model, which has a slider for each parameter."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.box = blocks_of(model).box
        self.default_row = self.box.centre[0]

    def typical_weights(self) -> np.ndarray:
        """Return the weights of solutions from all over the box, with a row for each."""
        values = draw(self.box, _TYPICAL_SOLUTIONS, np.random.default_rng(0))
        return field_weights_of(self._model, self._model.solve(values))

    def view(self, row: np.ndarray) -> SliderView:
        """Solve at the parameter values ``row``."""
        # The text says what a warning would.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            solution = self._model.solve(dict(zip(self.box.names, row)))
        return SliderView(
            solution=solution,
            row=row,
            weights=field_weights_of(self._model, solution)[0],
            scale_weights=[],
            lines=readout_lines(solution),
        )


class TransientSubject:
    """A transient model under fixed ``inputs``. After its parameters, the last slider is the time.

    The latest trajectory is kept, so moving the time alone solves nothing.
    """

    def __init__(self, model: TransientModel, inputs: Inputs | None) -> None:
        self._model = model
        self._parameter_box = blocks_of(model).box
        if inputs is None:
            inputs = dict.fromkeys(model.inputs, 1.0)
        # They are read here, since `_solve` would hide a warning about their time stamps.
        self._signals = signals_by_name(model.inputs, inputs, transient_surrogate_of(model).clock)
        centre = self._parameter_box.centre[0]
        self._solve(centre)
        if np.ndim(self._solution.error_bound):
            raise ValueError("inputs is a batch. Give one signal for each input.")
        self._signals = signals_of(self._solution)  # Each has one value for each time.
        self._times = self._solution.times

        time_name = "t"
        while time_name in model.parameters:
            time_name += "_"
        self.box = self._parameter_box.with_range(time_name, self._times[0], self._times[-1])
        self.default_row = np.append(centre, self._times[-1])

    def _solve(self, parameter_row: np.ndarray) -> None:
        """Replace the kept trajectory by the one at these parameter values."""
        values = dict(zip(self._parameter_box.names, parameter_row))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            self._solution = self._model.solve(values, self._signals)
        self._parameter_row = parameter_row
        self._states: Frames[np.ndarray] = frames_of(self._model, self._solution, np.array)[0]
        steps = np.linspace(0, len(self._states) - 1, _SCALE_TIMES).round().astype(int)
        self._scale_weights = [self._states[step] for step in steps]

    def typical_weights(self) -> np.ndarray:
        """Return the weights of states from all over the box and all times, with a row for each."""
        weights = list(self._scale_weights)
        if self._parameter_box.names:
            for row in draw(self._parameter_box, _TYPICAL_TRAJECTORIES, np.random.default_rng(0)):
                self._solve(row)
                weights += self._scale_weights
        return np.array(weights)

    def view(self, row: np.ndarray) -> SliderView:
        """Show the step nearest to the time ``row[-1]``, at the parameter values before it."""
        parameter_row, time = row[:-1], row[-1]
        if not np.array_equal(parameter_row, self._parameter_row):
            self._solve(parameter_row)
        step = int(abs(self._times - time).argmin())
        lines = [
            f"{name} = {np.asarray(signal)[step]:.4g}" for name, signal in self._signals.items()
        ]
        if lines:
            lines.append("")
        return SliderView(
            solution=self._solution,
            row=np.append(parameter_row, self._times[step]),
            weights=self._states[step],
            scale_weights=self._scale_weights,
            lines=lines + readout_lines(self._solution, step),
        )


Subject: TypeAlias = StationarySubject | TransientSubject


def make_subject(model: Model, inputs: Inputs | None) -> Subject:
    """Return the subject for the arguments ``model`` and ``inputs`` of `explore`."""
    if isinstance(model, TransientModel):
        return TransientSubject(model, inputs)
    if inputs is not None:
        raise TypeError("inputs is for a transient model. Leave it out.")
    return StationarySubject(model)
