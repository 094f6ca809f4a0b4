"""A transient as a stationary family: (s M + A) u = f, at the frequencies of its scheme.

The z-transform turns the scheme's derivative into a number s. By Parseval's theorem, a space that
serves each channel at each s serves every signal. A sample is a row of the parameters, the angular
frequency, and the channel.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...online.extension_norms import ExtensionNorms
from ...online.reduced_system import real_rows
from ...online.transient.transient_surrogate import TransientThetas
from ...parameters import sampling
from ...parameters.sampling import UnitDesign
from ...training.samples import Samples
from ..affine.equations import Equation
from ..discrete.parallel import broadcast, global_sum
from ..problems.transient_discretisation import TransientDiscretisation
from .family import EquationFamily

# Crank-Nicolson's frequencies have no end. Beyond 1 / dt they hold a shrinking share of any signal,
# and a body responds to them less and less. So the tolerance grows by this power of them.
_FADING = 1.25
# The response to Dirichlet data does not fall with the frequency, so its power is less by one.
_DIRICHLET_FADING = _FADING - 1
# The decades of frequency that one pole of a shortcut serves.
_DECADES = 3
# This is the channel 0 once more, with errors held against the change since the start. A constant
# that is added to all data then costs no accuracy, also where the norm counts it.
_CHANGE = -1
# The samples for one channel. A complex one is worth two real ones.
_SAMPLES = 384


def parameter_values(
    evolution: TransientDiscretisation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """So many rows (count, S), a third of them at corners of the box and a third on its edges.

    Errors peak there, and at frequencies that only repeated visits find.
    """
    box = evolution.parameter_box
    if not (size := len(box.names)):
        return np.empty((count, 0))
    unit, log = sampling.draw_design(size, count, rng)
    kinds = rng.permutation(count)[:, None] % 3
    along = np.arange(size) == rng.integers(size, size=(count, 1))
    snapped = (kinds == 0) | ((kinds == 1) & ~along)
    return sampling.place_design(UnitDesign(np.where(snapped, unit.round(), unit), log), box)


def _with_shift(evolution: TransientDiscretisation, values: np.ndarray) -> np.ndarray:
    return np.column_stack([values, np.full(len(values), evolution.shift)])


@dataclass(frozen=True, eq=False)
class Frequencies(EquationFamily):
    """The family of an ``evolution``. Its samples have complex thetas, and its spaces are real.

    Beyond the frequency ``knee``, the tolerance grows with the root of the frequency. A body's
    response falls faster than that, so only a pure fast wave feels it.
    """

    evolution: TransientDiscretisation
    knee: float = math.inf

    @classmethod
    def of_transient(
        cls, evolution: TransientDiscretisation, values: np.ndarray, rtol: float
    ) -> "Frequencies":
        """That for the tolerance ``rtol`` at the parameter ``values`` (n, S). Collective."""
        rows = _with_shift(evolution, values)
        rows[::2, -1] = 2 / evolution.clock.dt
        return cls(**vars(EquationFamily.of(evolution, rows, rtol, False)), evolution=evolution)

    def _thetas(self, values: np.ndarray) -> TransientThetas:
        own = self.evolution
        return own.counts.split_thetas(own.thetas.evaluate_finite(values, own.parameter_box.names))

    def _coercivity(self, values: np.ndarray) -> np.ndarray:
        found, plain = (
            self.stability.bound(_with_shift(self.evolution, values)),
            self.evolution.unshifted_bound,
        )
        return np.maximum(found, plain(np.ascontiguousarray(values))) if plain else found

    @cached_property
    def _channels(self) -> list[int]:
        """Those whose load is more than rounding, which that of a body at rest is not."""
        own, equation = self.evolution, self.primal
        values, found = parameter_values(own, 16, np.random.default_rng(0)), []
        for channel in range(own.counts.channels):
            rows = np.column_stack([values, np.tile([1 / own.clock.dt, channel], (len(values), 1))])
            thetas = self.samples(equation, rows).thetas[:, len(equation.matrices) :]
            weights = real_rows(thetas[:, : len(equation.load_rounding)])
            loads = (self.product.crude_dual_norms(equation.loads @ w[:, None])[0] for w in weights)
            if broadcast(own.comm, (list(loads) > 4 * abs(weights) @ equation.load_rounding).any()):
                found.append(channel)
        return found + [_CHANGE] * (0 in found and bool(own.dofs.initial.shape[1])) or [0]

    def _slowest(self, values: np.ndarray) -> np.ndarray:
        """About the least rate of decay at each row of the parameter ``values``."""
        slowest = (
            self._coercivity(values) / self._thetas(values).mass_continuity + self.evolution.shift
        )
        return np.maximum(slowest, 1e-9 / self.evolution.clock.duration)

    @property
    def _top(self) -> float:
        """The highest frequency that the steps can tell from others."""
        clock = self.evolution.clock
        return (math.pi if clock.weight == 1 else 4 * clock.steps) / clock.dt

    def poles(self, values: np.ndarray) -> tuple[float, ...]:
        """Real values of s, spread over those that count at the parameter ``values``."""
        low = np.median(np.maximum(self._slowest(values), 1 / self.evolution.clock.duration))
        span = 1.5 * self._top / low
        count = int(np.clip(math.ceil(math.log10(span) / _DECADES), 1, 4))
        return tuple(float(low * span ** ((j + 0.5) / count)) for j in range(count))

    def at(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A sample for each row of the parameter ``values`` (n, S). Collective."""
        clock, count = self.evolution.clock, len(values)
        slowest = self._slowest(values)
        # Below the slowest rate all frequencies are alike. Errors peak in the upper decades.
        places = np.clip(rng.triangular(-0.25, 0.9, 1.1, count), 0, 1)
        frequencies = slowest * np.sinh(places * np.arcsinh(self._top / slowest))
        frequencies += np.minimum(0.03 * slowest, 0.5 / clock.duration)
        return np.column_stack([values, frequencies, rng.choice(self._channels, count)])

    @property
    def sample_count(self) -> int:
        """How many to draw at a time. Collective."""
        return _SAMPLES * (1 + len(self._channels)) // 2

    def yardstick(self, lifts: ExtensionNorms) -> ExtensionNorms:
        """Without their signs. At an inflow the default form's mean over a period can vanish, where
        that of its absolute value, which a trajectory's norm has, does not."""
        return replace(lifts, signs=abs(lifts.signs))

    @cached_property
    def _data_gram(self) -> np.ndarray:
        """The Gram matrix (G, G) of the lifts' Dirichlet data, with each dof in a unit of its own.
        Collective."""
        data = self.evolution.dofs.data
        scaled = data / np.maximum(abs(data).max(axis=1, initial=0, keepdims=True), 1e-300)
        return global_sum(self.evolution.comm, scaled.T @ scaled)

    def _moves_boundary(self, jumps: np.ndarray) -> np.ndarray:
        """Which rows of ``jumps`` (n, G) in the lifts' thetas change the Dirichlet data. They
        cancel where the initial state already has those data. Collective."""
        gram = self._data_gram
        return np.vecdot(jumps @ gram, jumps) > 1e-14 * np.vecdot(
            abs(jumps) @ abs(gram), abs(jumps)
        )

    def samples(self, equation: Equation, values: np.ndarray) -> Samples:
        """The thetas at ``values`` (n, S + 2).

        The channel without an input is a step, by whose transform its equation is divided. What the
        lifts are at the start stands still, and only their jump meets the mass.
        """
        evolution, clock = self.evolution, self.evolution.clock
        rows, frequencies = np.ascontiguousarray(values[:, :-2]), values[:, [-2]]
        own, thetas = (
            (np.arange(len(rows)), np.maximum(values[:, -1], 0).astype(int)),
            self._thetas(rows),
        )
        s, fast = evolution.shift + 1j * frequencies, frequencies[:, 0] * clock.dt
        step, change = values[:, [-1]] <= 0, values[:, [-1]] == _CHANGE
        before, after = step * thetas.initial, thetas.extensions[own]
        leniency = np.sqrt(np.maximum(np.minimum(fast, math.pi) / (self.knee * clock.dt), 1))
        if clock.weight == 1:
            delay = clock.damping(evolution.shift) * np.exp(-1j * frequencies * clock.dt)
            s = (1 - delay) / clock.dt
        else:
            fading = np.where(self._moves_boundary(after - before), _DIRICHLET_FADING, _FADING)
            leniency *= np.maximum(fast, 1) ** fading
        still = 1 + step * (1 - clock.weight) * clock.dt * s

        def on_lifts(terms: np.ndarray, lifts: np.ndarray) -> np.ndarray:
            return (terms[:, :, None] * lifts[:, None]).reshape(len(rows), -1)

        columns = [
            *(thetas.operator, s * thetas.mass, still * thetas.loads[own]),
            on_lifts(thetas.operator, still * before + after - before),
            on_lifts(s * thetas.mass, after - before),
            *(after - change * before, abs(still[:, 0]) * thetas.load_errors[own]),
            thetas.operator_error + abs(s[:, 0]) * thetas.mass_error,
        ]
        found = Samples(values, np.column_stack(columns), leniency * self._coercivity(rows))
        return found.require_stable(evolution.parameter_box, "Narrow the parameter ranges.")
