"""The error bound of a trajectory, which is accumulated while the steps are made.

**The energy estimate.** Let D be the scheme's time derivative: D x = d, where d_0 = 0 and

    w d_n + (1 - w) d_n-1 = (x_n - x_n-1) / dt.

With the mass C and the operator A, the error starts at zero and solves C D e + A e = r, where
r_0 = 0 and w r_n + (1 - w) r_n-1 is the residual of step n. With the weights g^2n of
`Clock.damping`, the sum of m(D e, e) up to any step is at least s times that of m(e, e). So if
a + s m has the coercivity alpha, and R_n = |r_n|_* / alpha,

    sum over k <= n of |e_k|^2  <=  sum over k <= n of g^2(k - n) R_k^2.                        (1)

This gives the ``error_bound`` of a solution, and it bounds each |e_n| too.

**A bound that forgets.** For implicit Euler a bound on |e_n| that forgets the past is mostly
smaller. With m(v, v) <= c |v|^2, and E_n >= m(e_n, e_n) / (alpha dt), testing by e_n gives

    E_n = (E_n-1 + R_n^2) / (1 - 2 s dt + alpha dt / c),                                        (2)
    2 |e_n| <= R_n + sqrt(R_n^2 + E_n-1 / (1 - s dt)).                                          (3)

**The residual.** r_n is a combination of the operator and the mass applied to the entries of the
state, and of the loads. Its dual norm is at most the norm of its coordinates in the residual basis,
plus the slack: the terms' defects, the rounding of their weights, and the errors of interpolation.

`ResidualNorms` holds what depends on the parameter value alone, and `ErrorEstimator` follows some
queries through time. `bound_step_errors` is the compiled loop over (1) to (3). "Transients" in
docs/bound.md has the summary, and `stepper` defines the letters in shapes.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.recurrences import bound_step_errors
from ..reduced_system import field_norms
from .stepper import Stepper, TimeWindow
from .term_tables import TermTable
from .transient_surrogate import DEFECT, DUAL_NORM, TransientSurrogate

# The relative rounding error of a state's entry, of its data, and of a difference quotient.
_ROUNDING = 8 * np.finfo(float).eps
# Stands in for a continuity constant of zero, so that (2) does not divide by zero.
_TINY = 1e-300


class RecursionConstants(NamedTuple):
    """The constants in (1) to (3), at one parameter value.

    Attributes:
        alpha: The coercivity bound of a + s m, or zero if none is known.
        growth: The factor 1 / g^2 by which the sum in (1) grows in each step.
        energy_decay: The factor 1 / (1 - 2 s dt + alpha dt / c) in (2).
        energy_weight: The factor 1 / (1 - s dt) in (3). It is infinite where (2) and (3) do not
            hold, so that (1) is used.
    """

    alpha: float
    growth: float
    energy_decay: float
    energy_weight: float


class ResidualWeights(NamedTuple):
    """The residuals r_n of a window, up to their sign, as ``operator`` A + ``mass`` C - ``loads``.

    Attributes:
        operator: The state that the operator acts on, shape (n, b, k + G).
        mass: The time derivative D x that the mass acts on, shape (n, b, k + G).
        loads: The weights of the loads, shape (n, b, F).
    """

    operator: np.ndarray
    mass: np.ndarray
    loads: np.ndarray


class StateBounds(NamedTuple):
    """What the bounds of the outputs need to know at each time of a window.

    Attributes:
        magnitudes: Bounds on the absolute values of the states' entries, shape (n + 1, b, k + G).
        errors: Bounds on the errors |e_n|, shape (n + 1, b). Zero at the window's first time.
        norms: The norms of the reduced fields, shape (n + 1, b). Zero at the window's first time.
    """

    magnitudes: np.ndarray
    errors: np.ndarray
    norms: np.ndarray


def recursion_constants(
    surrogate: TransientSurrogate, row: np.ndarray, steps: int, mass_continuity: float
) -> RecursionConstants:
    """Return the constants for a run of ``steps`` steps at the parameter values ``row`` (S,).

    ``mass_continuity`` is the number c in (2).
    """
    clock = surrogate.clock
    shift, alpha = surrogate.best_coercivity(row, steps)
    growth = clock.damping(shift) ** -2
    denominator = 1 - 2 * shift * clock.dt + alpha * clock.dt / max(mass_continuity, _TINY)
    if clock.is_implicit_euler and denominator > 0:
        energy_weight = 1 / (1 - shift * clock.dt)
        return RecursionConstants(alpha, growth, 1 / denominator, energy_weight)
    return RecursionConstants(alpha, growth, energy_decay=0.0, energy_weight=math.inf)


class ResidualNorms:
    """The tables that measure residuals and fields at one parameter value, for a stepper's states.

    Args:
        surrogate: The model.
        stepper: Its stepper at the parameter value.
        residual_count: How many residuals will be measured, over all steps and queries.

    Attributes:
        clock: The time steps.
        thetas: The model's thetas at the parameter value.
        extension_norms: What the norm of a field needs to know about the extensions.
        term_bounds: The assembled `TransientSurrogate.defects_and_norms`.
    """

    def __init__(
        self, surrogate: TransientSurrogate, stepper: Stepper, residual_count: int
    ) -> None:
        thetas, prolongation = stepper.thetas, stepper.prolongation
        self.clock = surrogate.clock
        self.thetas = thetas
        self.extension_norms = surrogate.blocks.extension_norms
        self.term_bounds = surrogate.defects_and_norms.assemble(
            abs(thetas.operator), abs(thetas.mass)
        )
        self._unrestricted_term_bounds = self.term_bounds
        self._prolongation = prolongation

        factor = surrogate.residual_factor.assemble(thetas.operator, thetas.mass)
        if prolongation is not None:
            factor = factor.restrict(prolongation)
            self.term_bounds = self.term_bounds.restrict(abs(prolongation))
            basis = prolongation[: stepper.size, : surrogate.latent_dim]
            self.extension_norms = self.extension_norms.restrict(basis.T)

        self._factor = _stack_residual_factor(factor)
        rows, columns = self._factor.shape
        tuning = surrogate.tuning
        if (
            residual_count > tuning.qr_residuals_per_row * rows
            and columns > tuning.qr_columns_per_row * rows
        ):
            # The square factor gives the same norms at less cost.
            self._factor = np.linalg.qr(self._factor.T, mode="r").T

    def coordinate_norms(self, weights: ResidualWeights) -> np.ndarray:
        """Return the norms (n, b) of the residuals' coordinates in the residual basis."""
        stacked = np.concatenate([weights.operator, weights.mass, weights.loads], axis=2)
        coordinates = stacked.reshape(-1, len(self._factor)) @ self._factor
        return np.sqrt(np.vecdot(coordinates, coordinates)).reshape(stacked.shape[:2])

    def defects(self, weights: ResidualWeights) -> np.ndarray:
        """Bound what the defects of the residual terms add to each residual's norm, shape (n, b).

        In a rational Krylov subspace, the weights of the model's residual terms are x Z, for a
        state x and the prolongation Z. So their defects d add at most |x Z| d, and that is at most
        |x| |Z| d. The second is cheaper, but loses the decay of x Z along the basis, against which
        the defects were allowed to rise. Crank-Nicolson's rates are too large for that, and get the
        first. The rounding of x Z is at most k eps |x| |Z| for k entries of x, which is added.
        """
        restricted, prolongation = self.term_bounds, self._prolongation
        of_loads = abs(weights.loads) @ restricted.loads[:, DEFECT]
        cheap = abs(weights.operator) @ restricted.operator[:, DEFECT]
        cheap += abs(weights.mass) @ restricted.mass[:, DEFECT]
        if prolongation is None or self.clock.is_implicit_euler:
            return of_loads + cheap

        unrestricted = self._unrestricted_term_bounds
        sharp = abs(_multiply(weights.operator, prolongation)) @ unrestricted.operator[:, DEFECT]
        sharp += abs(_multiply(weights.mass, prolongation)) @ unrestricted.mass[:, DEFECT]
        return of_loads + (sharp + len(prolongation) * _ROUNDING * cheap)

    def field_norms(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the norms (n, b) of the fields of ``states`` (n, b, k + G), and lower bounds."""
        shape = states.shape[:2]
        norms, least_norms = field_norms(self.extension_norms, states.reshape(math.prod(shape), -1))
        return norms.reshape(shape), least_norms.reshape(shape)


class ErrorEstimator:
    """Accumulates the error bounds of b queries that make their steps together.

    Give it each window of the run in turn, with `advance`. Then `total_bounds` has the result.

    Args:
        residual_norms: The tables at the queries' parameter value.
        constants: The constants of the recursions there.
        query_count: The number b.
    """

    def __init__(
        self, residual_norms: ResidualNorms, constants: RecursionConstants, query_count: int
    ) -> None:
        self._residual_norms = residual_norms
        self._constants = constants
        self._clock = residual_norms.clock
        self._thetas = residual_norms.thetas
        state_size = len(residual_norms.term_bounds.mass)
        # The number k of a state's entries that come before the weights of the extensions.
        self._size = state_size - len(residual_norms.extension_norms)

        # The right side of (1), and E_n of (2).
        self._error_squares = np.zeros(query_count)
        self._energies = np.zeros(query_count)
        # The sums over the steps of |u_n|^2, and of lower bounds of that.
        self._norm_squares = np.zeros(query_count)
        self._least_norm_squares = np.zeros(query_count)

        # Crank-Nicolson forgets nothing. It needs the weights of the loads and the state at the
        # start, (-1)^n d_n at the latest time, and the size of all that has entered d so far.
        self._initial_loads = np.empty(0)
        self._initial_states = np.empty(0)
        self._alternating_derivatives = np.zeros((query_count, state_size))
        self._past_sizes = np.zeros(query_count)

    def advance(self, window: TimeWindow) -> StateBounds:
        """Add the steps of the next ``window`` to the bounds, and bound each of its states."""
        thetas, residual_norms = self._thetas, self._residual_norms
        magnitudes = self._state_magnitudes(window)
        quotients, quotient_magnitudes = self._difference_quotients(window, magnitudes)
        weights = self._residual_weights(window, quotients)
        norms, least_norms = residual_norms.field_norms(window.states[1:])

        slack = residual_norms.defects(weights)
        slack += self._rounding(window, magnitudes, quotient_magnitudes, weights.mass)
        slack += abs(window.channels[1:]) @ thetas.load_errors + thetas.operator_error * norms
        if thetas.mass_error:
            derivative_norms, _ = residual_norms.field_norms(weights.mass)
            slack += thetas.mass_error * derivative_norms

        constants = self._constants
        errors = bound_step_errors(
            residual_norms.coordinate_norms(weights),
            slack,
            constants.alpha,
            constants.growth,
            constants.energy_decay,
            constants.energy_weight,
            self._error_squares,
            self._energies,
        )
        self._least_norm_squares += np.vecdot(least_norms.T, least_norms.T)
        self._norm_squares += np.vecdot(norms.T, norms.T)
        return StateBounds(magnitudes, errors, np.vstack([np.zeros(norms.shape[1]), norms]))

    def total_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the absolute and the relative error bound (b,) of the steps so far.

        The first bounds sqrt(dt sum |e_n|^2). The second bounds its ratio to the same norm of the
        full-order solution, and is infinite where that norm has no positive lower bound.
        """
        errors = np.sqrt(self._error_squares)
        if (self._residual_norms.extension_norms.signs > 0).all():
            least_norms = np.sqrt(self._least_norm_squares) - errors
        else:
            # The inner product is indefinite on the Dirichlet data, so there is no triangle
            # inequality. The square of such a norm moves by at most (2 |u| + |e|) |e|.
            change = (2 * np.sqrt(self._norm_squares) + errors) * errors
            least_norms = np.sqrt(np.fmax(self._least_norm_squares - change, 0))
        has_norm = (least_norms > 0) & (least_norms < np.inf)
        relative = np.where(has_norm, errors / least_norms, np.inf)
        return math.sqrt(self._clock.dt) * errors, np.where(errors == 0, 0.0, relative)

    def _state_magnitudes(self, window: TimeWindow) -> np.ndarray:
        """Return the absolute values of the states, with no cancellation between the channels."""
        magnitudes = abs(window.states)
        magnitudes[1:, :, self._size :] = abs(window.channels[1:]) @ abs(self._thetas.extensions)
        return magnitudes

    def _difference_quotients(
        self, window: TimeWindow, magnitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (x_n - x_n-1) / dt, and the magnitudes that its rounding is relative to.

        Both have the shape (n, b, k + G). The quotients of the extensions' weights are taken from
        those of the signals, so that a large constant beside the signals cancels exactly. That
        cannot be done in the first step of a run, whose old weights are those of the initial state.
        """
        size, extensions = self._size, self._thetas.extensions
        quotients = self._clock.rate(window.states)
        quotient_magnitudes = abs(quotients)
        if not len(self._residual_norms.extension_norms):
            return quotients, quotient_magnitudes

        later = slice(1 if window.is_initial else 0, None)
        channel_quotients = self._clock.rate(window.channels)[later]
        quotients[later, :, size:] = channel_quotients @ extensions
        quotient_magnitudes[later, :, size:] = abs(channel_quotients) @ abs(extensions)
        if window.is_initial:
            # An extension of the initial state that stays has one and the same theta before and
            # after the step, so its quotient of zero is exact.
            has_moved = quotients[0, :, size:] != 0
            has_input = abs(window.channels[1, :, 1:]) @ abs(extensions[1:]) != 0
            both_ends = magnitudes[0, :, size:] + magnitudes[1, :, size:]
            inexact = np.where(has_moved | has_input, both_ends, 0.0)
            quotient_magnitudes[0, :, size:] = inexact / self._clock.dt
        return quotients, quotient_magnitudes

    def _residual_weights(self, window: TimeWindow, quotients: np.ndarray) -> ResidualWeights:
        """Return the weights of r_n, for the window's difference ``quotients`` q_n.

        For implicit Euler, r_n is the residual of step n. For Crank-Nicolson, the recurrences for r
        and d in the module's docstring have the solutions

            r_n = A (x_n - (-1)^n x_0) + C d_n - (f_n - (-1)^n f_0),
            d_n = 2 (-1)^n sum over k <= n of (-1)^k q_k.
        """
        states = window.states
        loads = window.channels @ self._thetas.loads
        if self._clock.is_implicit_euler:
            return ResidualWeights(operator=states[1:], mass=quotients, loads=loads[1:])

        if window.is_initial:
            self._initial_loads = loads[0]
            self._initial_states = states[0].copy()
        signs = (-1.0) ** np.arange(window.start + 1, window.stop)[:, None, None]
        alternating = self._alternating_derivatives + 2 * np.cumsum(signs * quotients, axis=0)
        self._alternating_derivatives = alternating[-1].copy()
        return ResidualWeights(
            operator=states[1:] - signs * self._initial_states,
            mass=signs * alternating,
            loads=loads[1:] - signs * self._initial_loads,
        )

    def _rounding(
        self,
        window: TimeWindow,
        magnitudes: np.ndarray,
        quotient_magnitudes: np.ndarray,
        derivatives: np.ndarray,
    ) -> np.ndarray:
        """Bound what the rounding of the weights adds to the norm of each r_n, shape (n, b).

        Each weight is taken to be right to `_ROUNDING` of its magnitude, and counts with the dual
        norm of its residual term. Under Crank-Nicolson, r_n holds the initial state and twice every
        earlier difference quotient, and so the rounding of all of them.

        Args:
            window: The steps.
            magnitudes: The magnitudes of the states, shape (n + 1, b, k + G).
            quotient_magnitudes: The magnitudes of their difference quotients, shape (n, b, k + G).
            derivatives: The time derivatives d_n, of the same shape.
        """
        term_bounds = self._residual_norms.term_bounds
        mass_norms = term_bounds.mass[:, DUAL_NORM]
        state_norms = mass_norms / self._clock.duration + term_bounds.operator[:, DUAL_NORM]
        channel_norms = abs(self._thetas.loads) @ term_bounds.loads[:, DUAL_NORM]
        of_states = magnitudes @ state_norms + abs(window.channels) @ channel_norms
        of_rates = quotient_magnitudes @ mass_norms + abs(derivatives) @ mass_norms
        if not self._clock.is_implicit_euler:
            if window.is_initial:
                self._past_sizes += of_states[0]
            of_rates = self._past_sizes + 2 * np.cumsum(of_rates, axis=0)
            self._past_sizes = of_rates[-1]
        return _ROUNDING * (of_states[1:] + of_rates)


def _multiply(states: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``states @ matrix`` by one product of matrices, whatever the leading axes."""
    return (states.reshape(-1, len(matrix)) @ matrix).reshape(*states.shape[:-1], -1)


def _stack_residual_factor(factor: TermTable) -> np.ndarray:
    """Stack an assembled residual factor in the order of `ResidualWeights`, with its signs.

    The rows of the mass may be shorter than the others, and are filled up with zeros.
    """
    state_size, mass_width = factor.mass.shape
    rows = np.zeros((2 * state_size + len(factor.loads), factor.operator.shape[1]))
    rows[:state_size] = factor.operator
    rows[state_size : 2 * state_size, :mass_width] = factor.mass
    rows[2 * state_size :] = -factor.loads
    return rows
