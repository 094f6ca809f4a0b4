"""The bound on a trajectory, which is kept up as the steps are made.

Let D be the scheme's time derivative: D x = d, where w d_n + (1 - w) d_n-1 = (x_n - x_n-1) / dt and
d_0 = 0. The error starts at zero and solves M D e + A e = r, where w r_n + (1 - w) r_n-1 is the
residual of step n. With the weights g^2n of `Clock.damping`, the sum of m(D e, e) up to any step is
at least s times that of m(e, e). So if a + s m has the coercivity alpha,

    sum over k <= n of |e_k|^2  <=  sum over k <= n of g^2(k - n) |r_k|_*^2 / alpha^2.

This bounds each |e_n| too. For implicit Euler a bound that forgets the past is mostly smaller. With
R_n = |r_n|_* / alpha, m(v, v) <= c |v|^2, and E_n >= m(e_n, e_n) / (alpha dt), testing by e_n gives

    E_n = (E_n-1 + R_n^2) / (1 - 2 s dt + alpha dt / c),
    2 |e_n| <= R_n + sqrt(R_n^2 + E_n-1 / (1 - s dt)).
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.recurrences import bound_step_errors
from ..reduced_system import field_norms
from .stepper import Stepper, Stretch
from .transient_surrogate import TermTable, TransientSurrogate

# The rounding of a state's entry, of its data, and of a difference quotient.
_ROUNDING = 8 * np.finfo(float).eps


class Constants(NamedTuple):
    """What the recursions above take: ``alpha``, the ``growth`` 1 / g^2, and the factors on E."""

    alpha: float
    growth: float
    retained: float
    felt: float


class Entries(NamedTuple):
    """At each time of a `Stretch`: the absolute values ``sizes`` of the states, and bounds on the
    ``errors`` and ``norms`` of the fields. The last two are zero at its first time."""

    sizes: np.ndarray
    errors: np.ndarray
    norms: np.ndarray


class Auditor:
    """What the ledgers of ``model`` share at the parameters ``row``, for ``count`` queries that
    make so many ``steps`` with the ``stepper``."""

    def __init__(
        self, model: TransientSurrogate, row: np.ndarray, stepper: Stepper, steps: int, count: int
    ) -> None:
        thetas, change = stepper.thetas, stepper.change
        self.clock, self.lifts, self.thetas = model.clock, model.blocks.extension_norms, thetas
        self.factor = _stacked(model.factor.summed(thetas.operator, thetas.mass).on(change))
        if min(steps * count / 4, self.factor.shape[1] / 1.5) > len(self.factor):
            self.factor = np.linalg.qr(self.factor.T, mode="r").T  # The same norms, at less cost.
        self.margins = model.margins.summed(abs(thetas.operator), abs(thetas.mass))
        self._change, self._whole_margins = change, self.margins
        if change is not None:
            self.margins = self.margins.on(abs(change))
            self.lifts = self.lifts.restrict(change[: stepper.size, : model.latent_dim].T)
        shift, alpha = model.stability(row, steps)
        dt, growth = self.clock.dt, self.clock.damping(shift) ** -2
        lost = 1 - 2 * shift * dt + alpha * dt / max(float(thetas.mass_continuity), 1e-300)
        forgets = self.clock.weight == 1 and lost > 0
        felt = 1 / (1 - shift * dt) if forgets else math.inf
        self.constants = Constants(alpha, growth, 1 / lost if forgets else 0.0, felt)

    def defects(self, levels: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Bounds what the generators' defects add to a residual in which the operator acts on
        ``levels`` and the mass on ``rates``. Both have the states' entries on their last axis.

        With a shortcut, the weights of the model's generators are x C for a state x and the
        ``change`` C. So their defects d add at most |x C| d, and that is at most |x| |C| d. The
        second is cheaper, but loses the decay of x C along the basis, against which the defects
        were allowed to rise. Crank-Nicolson's rates are too large for that, and get the first. The
        rounding of x C is at most k eps |x| |C| for k entries of x, which is added.
        """
        margins, whole, change = self.margins, self._whole_margins, self._change
        cheap = abs(levels) @ margins.operator[:, 0] + abs(rates) @ margins.mass[:, 0]
        if change is None or self.clock.weight == 1:
            return cheap
        sharp = abs(_times(levels, change)) @ whole.operator[:, 0]
        sharp += abs(_times(rates, change)) @ whole.mass[:, 0]
        return sharp + len(change) * _ROUNDING * cheap


class Ledger:
    """The bounds of ``count`` queries, whose stretches are added in their order."""

    def __init__(self, auditor: Auditor, count: int) -> None:
        self._auditor = auditor
        self.step_errors, self._energies, self._least, self._norms, self._drift = np.zeros(
            (5, count)
        )
        self._rates = np.zeros((count, len(auditor.margins.mass)))

    def add(self, stretch: Stretch) -> Entries:
        """Account for its steps."""
        own, (_, channels, states) = self._auditor, stretch
        thetas, size = own.thetas, states.shape[2] - len(own.lifts)
        loads, sizes = channels @ thetas.loads, abs(states)
        sizes[1:, :, size:] = abs(channels[1:]) @ abs(thetas.extensions)
        rates, paces = self._rates_of(stretch, sizes)
        loads, levels, rates = self._weights(stretch, loads, rates)
        weights = np.concatenate([levels, rates, loads], axis=2)
        residuals = weights.reshape(-1, len(own.factor)) @ own.factor

        slack = abs(loads) @ own.margins.loads[:, 0] + own.defects(levels, rates)
        slack += self._rounding(stretch, sizes, paces + abs(rates) @ own.margins.mass[:, 1])
        norms, least = field_norms(own.lifts, states[1:].reshape(len(residuals), -1))
        norms, least = norms.reshape(slack.shape), least.reshape(slack.shape)
        slack += abs(channels[1:]) @ thetas.load_errors + thetas.operator_error * norms
        if thetas.mass_error:
            speed = field_norms(own.lifts, rates.reshape(len(residuals), -1))[0]
            slack += thetas.mass_error * speed.reshape(slack.shape)

        lengths = np.sqrt(np.vecdot(residuals, residuals)).reshape(slack.shape)
        errors = bound_step_errors(lengths, slack, *own.constants, self.step_errors, self._energies)
        self._least += np.vecdot(least.T, least.T)
        self._norms += np.vecdot(norms.T, norms.T)
        return Entries(sizes, errors, np.vstack([0 * errors[:1], norms]))

    def _rates_of(self, stretch: Stretch, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The difference quotients of the states, and the mass on what they are sums of.

        Those of the lifts come from the signals, so that a large constant beside them cancels.
        """
        own, (first, channels, states) = self._auditor, stretch
        rates, size = own.clock.rate(states), states.shape[2] - len(own.lifts)
        parts, later, changes = abs(rates), int(not first), own.clock.rate(channels)
        if len(own.lifts):
            rates[later:, :, size:] = changes[later:] @ own.thetas.extensions
            parts[later:, :, size:] = abs(changes[later:]) @ abs(own.thetas.extensions)
            # A lift of the initial state that stays has one theta before and after.
            moved = rates[:later, :, size:] != 0
            driven = abs(channels[1 : 1 + later, :, 1:]) @ abs(own.thetas.extensions[1:]) != 0
            parts[:later, :, size:] = (moved | driven) * sizes[:2, :, size:].sum(0) / own.clock.dt
        return rates, parts @ own.margins.mass[:, 1]

    def _weights(
        self, stretch: Stretch, loads: np.ndarray, rates: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Those of the loads, of the operator and of the mass in each r_n."""
        first, states, clock = stretch.first, stretch.states, self._auditor.clock
        if clock.weight == 1:
            return loads[1:], states[1:], rates
        if not first:
            self._start = loads[0], states[0].copy()
        signs = (-1.0) ** np.arange(first + 1, first + len(states))[:, None, None]
        rates = signs * (self._rates + 2 * np.cumsum(signs * rates, axis=0))
        self._rates = signs[-1] * rates[-1]
        return loads[1:] - signs * self._start[0], states[1:] - signs * self._start[1], rates

    def _rounding(self, stretch: Stretch, sizes: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """What rounding may add to each r_n. Crank-Nicolson forgets none of that in the rates."""
        own, (first, channels, _) = self._auditor, stretch
        lengths = own.margins.mass[:, 1] / own.clock.duration + own.margins.operator[:, 1]
        each = sizes @ lengths + abs(channels) @ (abs(own.thetas.loads) @ own.margins.loads[:, 1])
        if own.clock.weight < 1:
            self._drift += each[0] * (not first)
            speeds = self._drift + 2 * np.cumsum(speeds, axis=0)
            self._drift = speeds[-1]
        return _ROUNDING * (each[1:] + speeds)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The bound on sqrt(dt sum |e_n|^2), and that over the like norm of the true solution."""
        errors, least = np.sqrt(self.step_errors), np.sqrt(self._least)
        if (self._auditor.lifts.signs > 0).all():
            least = least - errors
        else:  # The square of such a norm moves by at most (2 |u| + |e|) |e|.
            least = np.sqrt(np.fmax(self._least - (2 * np.sqrt(self._norms) + errors) * errors, 0))
        relative = np.where((least > 0) & (least < np.inf), errors / least, np.inf)
        return math.sqrt(self._auditor.clock.dt) * errors, np.where(errors == 0, 0.0, relative)


def _times(states: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``states @ matrix`` as one product of matrices, whatever the leading axes."""
    return (states.reshape(-1, len(matrix)) @ matrix).reshape(*states.shape[:-1], -1)


def _stacked(factor: TermTable) -> np.ndarray:
    """The rows of the operator, of the mass and of minus the loads in one array."""
    loads, operator, mass = factor
    rows = np.zeros((2 * len(mass) + len(loads), operator.shape[1]))
    rows[: len(mass)], rows[2 * len(mass) :] = operator, -loads
    rows[len(mass) : 2 * len(mass), : mass.shape[1]] = mass
    return rows
