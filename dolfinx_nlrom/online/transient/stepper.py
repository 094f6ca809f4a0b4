"""The time steps of the reduced system at one parameter value, a stretch at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ...kernels.recurrences import propagate
from .rational_krylov import RationalKrylov
from .signals import InputBatch
from .transient_surrogate import TermTable, TransientSurrogate, TransientThetas

# The most states that are in memory together, and the most signals that they belong to.
STRETCH, _TOGETHER = 512, 32


class Stretch(NamedTuple):
    """The ``channels`` (n + 1, b, C) and ``states`` (n + 1, b, K + G) of b queries at the time
    with the index ``first``, and after each of the next n steps."""

    first: int
    channels: np.ndarray
    states: np.ndarray


def teams(queries: np.ndarray) -> Iterator[np.ndarray]:
    """``queries`` in groups that take their steps together."""
    return (queries[i : i + _TOGETHER] for i in range(0, len(queries), _TOGETHER))


def krylov_basis(
    model: TransientSurrogate, thetas: TransientThetas, table: TermTable, shortcut: RationalKrylov
) -> np.ndarray:
    """That of a ``shortcut`` for all that drives the steps, from the summed Galerkin ``table``."""
    size, clock, (loads, operator, mass) = model.latent_dim, model.clock, table
    drivers = thetas.loads @ loads
    if model.counts.extensions:
        stiff, inert, share = operator[size:], mass[size:], 1 - clock.weight
        # The first step alone feels the jump to the Dirichlet data, and starts from no input's.
        jump = (thetas.initial - thetas.extensions[0]) @ (inert / clock.dt - share * stiff)
        first = share * thetas.extensions[1:] @ stiff
        drivers = np.vstack(
            [drivers - thetas.extensions @ stiff, thetas.extensions[1:] @ inert, jump, first]
        )
    drivers = drivers[drivers.any(axis=1)]
    return shortcut.basis(operator[:size], mass[:size], drivers, model.blocks.system.is_symmetric)


class Stepper:
    """The Galerkin system of ``model`` at the parameter values ``row`` (S,).

    States are rows, so a step is z_n = z_n-1 P + h_n. Where the system is singular, z is zero.

    Attributes:
        size: The number of coordinates, which is that of the model's shortcut if it has one.
        change: Then the model's states are ``x @ change``, for the states x here. Else None.
    """

    def __init__(self, model: TransientSurrogate, row: np.ndarray) -> None:
        self.clock, self.size, self.thetas = model.clock, model.latent_dim, model.thetas(row)
        table = model.galerkin.summed(self.thetas.operator, self.thetas.mass)
        self.change: np.ndarray | None = None
        if model.rational_krylov and len(
            frame := krylov_basis(model, self.thetas, table, model.rational_krylov)
        ):
            lifts, self.size = model.counts.extensions, len(frame)
            self.change = np.zeros((self.size + lifts, model.latent_dim + lifts))
            self.change[: self.size, : model.latent_dim] = frame
            self.change[self.size :, model.latent_dim :] = np.eye(lifts)
            table = TermTable(*(part @ frame.T for part in table.on(self.change)))
        dt, weight, size, (loads, operator, mass) = (
            self.clock.dt,
            self.clock.weight,
            self.size,
            table,
        )
        inertia = mass[:size] / dt
        *self._factor, self._singular = dgetrf((inertia + weight * operator[:size]).T, True)
        if weight < 1:
            inertia -= (1 - weight) * operator[:size]
        solved = self.solve(np.vstack([inertia, loads, -operator[size:], -mass[size:]]))
        self._propagator, self._responses = solved[:size], solved[size:]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """``rows`` (n, K), which are overwritten, times the inverse of the matrix of a step."""
        if self._singular:
            return np.zeros(rows.shape)
        return dgetrs(*self._factor, rows.T, overwrite_b=True)[0].T

    def widened(self, states: np.ndarray) -> np.ndarray:
        """``states`` as those of the model."""
        return states if self.change is None else states @ self.change

    def lifts(self, thetas: TransientThetas, channels: np.ndarray, first: int) -> np.ndarray:
        """Their weights at the times of ``channels``, of which the first has that index."""
        found = channels @ thetas.extensions
        if not first:
            found[0] = thetas.initial
        return found

    def march(
        self, start: np.ndarray, loads: np.ndarray, lifts: np.ndarray, more: np.ndarray | float = 0
    ) -> np.ndarray:
        """The states (n + 1, b, K + G) from the coordinates ``start`` (b, K), for the weights
        (n + 1, b, ...) of the ``loads`` and of the ``lifts``. ``more`` is added to h."""
        clock, z = self.clock, np.empty((len(loads), *start.shape))
        weights = np.concatenate([clock.mean(loads), clock.mean(lifts), clock.rate(lifts)], axis=2)
        z[0] = start
        np.matmul(
            weights.reshape(-1, weights.shape[2]), self._responses, z[1:].reshape(-1, self.size)
        )
        if np.ndim(more):
            z[1:] += more
        propagate(z, self._propagator)
        return np.concatenate([z, lifts], axis=2)

    def stretch(
        self, drive: InputBatch, queries: np.ndarray, first: int, start: np.ndarray | None
    ) -> Stretch:
        """The one that begins at the index ``first`` with the states ``start``, or None at zero."""
        last = min(first + max(STRETCH // len(queries), 32), drive.steps)
        channels = drive.channels(queries, first, last)
        z = np.zeros((len(queries), self.size)) if start is None else start[:, : self.size]
        lifts = self.lifts(self.thetas, channels, first)
        return Stretch(first, channels, self.march(z, channels @ self.thetas.loads, lifts))

    def stretches(self, drive: InputBatch, queries: np.ndarray) -> Iterator[Stretch]:
        """All of them, in turn."""
        first, start = 0, None
        while first < drive.steps:
            yield (found := self.stretch(drive, queries, first, start))
            first, start = first + len(found.states) - 1, found.states[-1]


class Course:
    """The states of one query, computed on demand. It keeps one stretch, and where each starts."""

    def __init__(self, model: TransientSurrogate, drive: InputBatch, query: int) -> None:
        self._model, self._drive, self._queries = model, drive, np.array([query])
        self._starts: list[np.ndarray | None] = [None]
        self._held: tuple[Stepper, Stretch] | None = None

    def __len__(self) -> int:
        return self._drive.steps + 1

    def __call__(self, index: int) -> np.ndarray:
        """The state (K + G,) at the time with this ``index``."""
        drive, wanted = self._drive, max(index - 1, 0) // STRETCH
        while self._held is None or self._held[1].first != wanted * STRETCH:
            row, k = (
                drive.values[drive.value_indices[self._queries[0]]],
                min(wanted, len(self._starts) - 1),
            )
            stepper = self._held[0] if self._held else Stepper(self._model, row)
            self._held = (
                stepper,
                stepper.stretch(drive, self._queries, k * STRETCH, self._starts[k]),
            )
            self._starts[k + 1 : k + 2] = [self._held[1].states[-1].copy()]
        return self._held[0].widened(self._held[1].states[index - wanted * STRETCH, 0])
