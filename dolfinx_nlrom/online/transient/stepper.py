"""The time steps of the reduced system at one parameter value.

The state x = (z, c) of `term_tables` is a row, and its weights c of the extensions are known from
the signals. Split the projected operator into its rows A for z and A_c for c, and the mass into C
and C_c. With the ``mean`` and the ``rate`` of `Clock`, the Galerkin equation of step n is

    z_n B = z_n-1 (C / dt - (1 - w) A) + mean(f)_n - mean(c)_n A_c - rate(c)_n C_c,

for the step matrix B = C / dt + w A. B is factored once, and applied to every matrix on the right.
That leaves the recurrence z_n = z_n-1 P + h_n, with the propagator P and the forcing h.

The steps are made in *windows* of some hundred states, so that a long run takes no more memory than
a short one. Letters in shapes: n steps, b queries, 1 + I channels, F loads, G extensions, and k
coordinates. k is the size K of the model's basis, or that of the rational Krylov subspace.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ...kernels.recurrences import propagate
from .rational_krylov import RationalKrylov
from .signals import InputBatch
from .term_tables import TermTable, TransientThetas, state_prolongation
from .transient_surrogate import TransientSurrogate


class TimeWindow(NamedTuple):
    """Some consecutive steps of b queries. A window starts at the time where the one before ends.

    Attributes:
        start: The index of its first time.
        channels: The channels at that time and after each of its n steps, shape (n + 1, b, 1 + I).
        states: The states at those times, shape (n + 1, b, k + G).
    """

    start: int
    channels: np.ndarray
    states: np.ndarray

    @property
    def is_initial(self) -> bool:
        """Whether the window begins with the initial state."""
        return self.start == 0

    @property
    def stop(self) -> int:
        """The index of the window's last time plus one, as the end of a slice."""
        return self.start + len(self.states)


def krylov_basis(
    surrogate: TransientSurrogate,
    thetas: TransientThetas,
    galerkin: TermTable,
    rational_krylov: RationalKrylov,
) -> np.ndarray:
    """Return orthonormal rows (k, K) that span the rational Krylov subspace of one parameter value.

    The subspace is started from every vector that can occur on the right of a step. It has no rows
    if there is no such vector, or if a shifted matrix is singular.

    Args:
        surrogate: The model.
        thetas: Its thetas at the parameter value.
        galerkin: Its Galerkin table, assembled for those thetas.
        rational_krylov: The poles and the depth.
    """
    size = surrogate.latent_dim
    right_sides = thetas.loads @ galerkin.loads
    if surrogate.counts.extensions:
        clock = surrogate.clock
        old_weight = 1 - clock.weight
        operator_c, mass_c = galerkin.operator[size:], galerkin.mass[size:]
        of_channels = right_sides - thetas.extensions @ operator_c
        of_input_rates = thetas.extensions[1:] @ mass_c
        # The first step alone feels the jump from the initial state to the Dirichlet data, and
        # starts from data in which no input has a part.
        jump = thetas.initial - thetas.extensions[0]
        of_jump = jump @ (mass_c / clock.dt - old_weight * operator_c)
        of_first_inputs = old_weight * thetas.extensions[1:] @ operator_c
        right_sides = np.vstack([of_channels, of_input_rates, of_jump, of_first_inputs])
    return rational_krylov.basis(
        galerkin.operator[:size],
        galerkin.mass[:size],
        right_sides[right_sides.any(axis=1)],
        surrogate.blocks.system.is_symmetric,
    )


def extension_weights(thetas: TransientThetas, channels: np.ndarray, start: int) -> np.ndarray:
    """Return the weights c (n + 1, b, G) of the extensions, for the ``channels`` of a window.

    ``start`` is the index of the window's first time. At the index zero, the weights are those of
    the initial state, whatever the signals.
    """
    weights = channels @ thetas.extensions
    if start == 0:
        weights[0] = thetas.initial
    return weights


class Stepper:
    """Makes the time steps of a model at one parameter value. If B is singular, z stays zero.

    Args:
        surrogate: The model.
        row: The parameter values, shape (S,).

    Attributes:
        thetas: The model's thetas at ``row``.
        size: The number k of coordinates.
        basis: The rows (k, K) of the rational Krylov subspace, or None if the steps are made in the
            model's whole space.
        prolongation: With such a subspace, its state x is the model's state ``x @ prolongation``.
            Otherwise None.
    """

    def __init__(self, surrogate: TransientSurrogate, row: np.ndarray) -> None:
        self._clock = surrogate.clock
        self._tuning = surrogate.tuning
        self.thetas = surrogate.thetas(row)
        self.size = surrogate.latent_dim
        self.basis: np.ndarray | None = None
        self.prolongation: np.ndarray | None = None

        galerkin = surrogate.galerkin.assemble(self.thetas.operator, self.thetas.mass)
        if surrogate.rational_krylov is not None:
            basis = krylov_basis(surrogate, self.thetas, galerkin, surrogate.rational_krylov)
            if len(basis):
                self.size = len(basis)
                self.basis = basis
                self.prolongation = state_prolongation(basis, surrogate.counts.extensions)
                # The trial functions are restricted first, and then the test functions.
                restricted = galerkin.restrict(self.prolongation)
                galerkin = TermTable(*(part @ basis.T for part in restricted))
        self._prepare_recurrence(galerkin)

    def _prepare_recurrence(self, galerkin: TermTable) -> None:
        """Factor B, and find P and the response of z to a unit of each weight in the forcing."""
        size, weight = self.size, self._clock.weight
        operator, mass = galerkin.operator, galerkin.mass
        on_old_state = mass[:size] / self._clock.dt
        step_matrix = on_old_state + weight * operator[:size]
        self._lu, self._pivots, self._is_singular = dgetrf(step_matrix.T, overwrite_a=True)
        if not self._clock.is_implicit_euler:
            on_old_state -= (1 - weight) * operator[:size]
        right_sides = np.vstack([on_old_state, galerkin.loads, -operator[size:], -mass[size:]])
        solved = self.solve(right_sides)
        self._propagator, self._responses = solved[:size], solved[size:]

    def solve(self, right_sides: np.ndarray) -> np.ndarray:
        """Return the rows ``right_sides`` (r, k) times the inverse of B, and overwrite them."""
        if self._is_singular:
            return np.zeros(right_sides.shape)
        return dgetrs(self._lu, self._pivots, right_sides.T, overwrite_b=True)[0].T

    def prolong(self, states: np.ndarray) -> np.ndarray:
        """Return the ``states`` (..., k + G) as those of the model, shape (..., K + G)."""
        return states if self.prolongation is None else states @ self.prolongation

    def march(
        self,
        start_coordinates: np.ndarray,
        loads: np.ndarray,
        extensions: np.ndarray,
        extra_forcing: np.ndarray | None = None,
    ) -> np.ndarray:
        """Make n steps, and return the states (n + 1, b, k + G), beginning with the given one.

        Args:
            start_coordinates: z at the first time, shape (b, k).
            loads: The weights of the loads at each time, shape (n + 1, b, F).
            extensions: The weights c of the extensions at each time, shape (n + 1, b, G).
            extra_forcing: What to add to h in each step, shape (n, b, k).
        """
        clock = self._clock
        weights = np.concatenate(
            [clock.mean(loads), clock.mean(extensions), clock.rate(extensions)], axis=2
        )
        # Each z_n starts as h_n, and `propagate` then adds z_n-1 P to it.
        z = np.empty((len(loads), *start_coordinates.shape))
        z[0] = start_coordinates
        forcing = z[1:].reshape(-1, self.size)
        np.matmul(weights.reshape(-1, weights.shape[2]), self._responses, out=forcing)
        if extra_forcing is not None:
            z[1:] += extra_forcing
        propagate(z, self._propagator)
        return np.concatenate([z, extensions], axis=2)

    def chunks(self, queries: np.ndarray) -> Iterator[np.ndarray]:
        """Cut the numbers of some ``queries`` into chunks that make their steps together."""
        length = self._tuning.chunk_queries
        return (queries[i : i + length] for i in range(0, len(queries), length))

    def window_steps(self, query_count: int) -> int:
        """Return the number of steps in a full window that ``query_count`` queries share."""
        return max(self._tuning.window_states // query_count, self._tuning.min_window_steps)

    def window(
        self, batch: InputBatch, queries: np.ndarray, start: int, start_states: np.ndarray | None
    ) -> TimeWindow:
        """Make the steps of one window.

        Args:
            batch: The signals.
            queries: The numbers of the b queries in ``batch`` to advance.
            start: The index of the window's first time.
            start_states: The states (b, k + G) at that time, or None at the index zero.
        """
        last = min(start + self.window_steps(len(queries)), batch.steps)
        channels = batch.channels(queries, start, last)
        if start_states is None:
            start_coordinates = np.zeros((len(queries), self.size))
        else:
            start_coordinates = start_states[:, : self.size]
        extensions = extension_weights(self.thetas, channels, start)
        states = self.march(start_coordinates, channels @ self.thetas.loads, extensions)
        return TimeWindow(start, channels, states)

    def windows(self, batch: InputBatch, queries: np.ndarray) -> Iterator[TimeWindow]:
        """Yield the windows of the whole run of some ``queries`` of ``batch``, in turn."""
        start = 0
        start_states = None
        while start < batch.steps:
            window = self.window(batch, queries, start, start_states)
            yield window
            start = window.stop - 1
            start_states = window.states[-1]


class ReducedTrajectory:
    """The states of one query of a batch, which are computed when they are asked for.

    It holds the window that was used last, and the first state of each window that it has reached.
    So a state takes at most one window of steps, once the run has passed its time.
    """

    def __init__(self, surrogate: TransientSurrogate, batch: InputBatch, query: int) -> None:
        self._surrogate = surrogate
        self._batch = batch
        self._query = query
        self._start_states: list[np.ndarray | None] = [None]
        self._window: TimeWindow | None = None

    def __len__(self) -> int:
        return self._batch.steps + 1

    @cached_property
    def _stepper(self) -> Stepper:
        batch = self._batch
        return Stepper(self._surrogate, batch.values[batch.value_indices[self._query]])

    def state(self, index: int) -> np.ndarray:
        """Return the model's state (K + G,) at the time with this ``index``."""
        window_steps = self._stepper.window_steps(1)
        # A time at which two windows meet is taken from the earlier one.
        number = max(index - 1, 0) // window_steps
        while self._window is None or self._window.start != number * window_steps:
            self._window = self._compute_window(min(number, len(self._start_states) - 1))
        return self._stepper.prolong(self._window.states[index - self._window.start, 0])

    def _compute_window(self, number: int) -> TimeWindow:
        """Make the steps of the window with this ``number``, and note where the next one starts."""
        start = number * self._stepper.window_steps(1)
        queries = np.array([self._query])
        window = self._stepper.window(self._batch, queries, start, self._start_states[number])
        if number + 1 == len(self._start_states):
            self._start_states.append(window.states[-1].copy())
        return window
