"""The derivatives of a transient's outputs by the parameters, from forward sensitivities.

Write a prime for the derivative by one parameter. Differentiating a step of `stepper` shows that
the sensitivity x' takes the same steps as the state x. Its loads and extensions have the
derivatives of their thetas, and it has the further load

    -(mean(x) A' + rate(x) C').

That load lies outside the rational Krylov subspace of the state, so these steps are made in the
model's whole space. An output s then has the derivative s'(x) + l(x') + 2 b(x, x'), where s' is the
output with the derivatives of its thetas.

Letters in shapes: n queries, S parameters, K basis vectors, G extensions, m sensors.
"""

import numpy as np

from ...parameters.derivatives import derivatives
from ..gradients import no_finite_gradient
from .signals import InputBatch
from .stepper import Stepper, TimeWindow, extension_weights
from .term_tables import TransientThetas
from .transient_surrogate import TransientSurrogate


def batch_gradients(surrogate: TransientSurrogate, batch: InputBatch) -> dict[str, np.ndarray]:
    """Return the gradient (n, times, S) or (n, times, m, S) of each output, by name.

    Raises:
        ValueError: A gradient is not finite.
    """
    surrogate = surrogate.without_krylov
    box = surrogate.blocks.box
    gradients = {
        name: np.empty((len(batch), batch.steps + 1, *output.value_shape, len(box.names)))
        for name, output in surrogate.outputs.items()
    }
    if not gradients or not box.names:
        return gradients
    for row, group in batch.groups():
        sensitivities = _Sensitivities(surrogate, row)
        for query in group:
            sensitivities.fill_gradients(batch, query, gradients)
        for name, gradient in gradients.items():
            if not np.isfinite(gradient[group]).all():
                raise no_finite_gradient(name, box, row)
    return gradients


class _Sensitivities:
    """Steps the state and its S sensitivities at the parameter values ``row`` (S,)."""

    def __init__(self, surrogate: TransientSurrogate, row: np.ndarray) -> None:
        box = surrogate.blocks.box
        self._surrogate = surrogate
        self._stepper = Stepper(surrogate, row)
        self._output_thetas = surrogate.output_thetas(row)

        theta_slopes = derivatives(surrogate.blocks.thetas, box, row[None])[0]
        self._slopes = surrogate.counts.split_thetas(theta_slopes)
        self._slopes_by_parameter = [TransientThetas(*parts) for parts in zip(*self._slopes)]
        self._output_slopes = {
            name: list(map(output.split_thetas, derivatives(output.thetas, box, row[None])[0]))
            for name, output in surrogate.outputs.items()
        }

    def fill_gradients(
        self, batch: InputBatch, query: int, gradients: dict[str, np.ndarray]
    ) -> None:
        """Run one ``query`` of ``batch``, and write its row of each of the ``gradients``."""
        size = self._surrogate.latent_dim
        start_sensitivities = np.zeros((len(self._slopes_by_parameter), size))
        for window in self._stepper.windows(batch, np.array([query])):
            states = window.states[:, 0]
            sensitivities = self._march(window, start_sensitivities)
            start_sensitivities = sensitivities[-1, :, :size]
            for name, output in self._surrogate.outputs.items():
                through_thetas = np.stack(
                    [output.values(slopes, states) for slopes in self._output_slopes[name]], axis=2
                )
                through_states = output.directional_derivatives(
                    self._output_thetas[name], states, sensitivities
                ).mT
                target = gradients[name][query, window.start : window.stop]
                target[:] = (through_thetas + through_states).reshape(target.shape)

    def _march(self, window: TimeWindow, start_sensitivities: np.ndarray) -> np.ndarray:
        """Return the sensitivities (times, S, K + G) in the ``window`` of one query.

        The S parameters take the place of the queries that the stepper advances together.
        """
        clock, galerkin = self._surrogate.clock, self._surrogate.galerkin
        states = window.states[:, 0]
        # mean(x) A' + rate(x) C', of the shape (S, steps, K).
        images = np.tensordot(self._slopes.operator, clock.mean(states) @ galerkin.operator, 1)
        images += np.tensordot(self._slopes.mass, clock.rate(states) @ galerkin.mass, 1)
        forcing = self._stepper.solve(-images.reshape(-1, images.shape[2])).reshape(images.shape)

        loads, extensions = [], []
        for slopes in self._slopes_by_parameter:
            loads.append(window.channels @ slopes.loads)
            extensions.append(extension_weights(slopes, window.channels, window.start))
        return self._stepper.march(
            start_sensitivities, np.hstack(loads), np.hstack(extensions), forcing.swapaxes(0, 1)
        )
