"""A transient as the stationary equations (s C + A) u = f, at the frequencies of its scheme.

The z-transform turns the scheme's time derivative into a complex number s, which multiplies the
mass matrix C. By Parseval's theorem, a space that serves each channel at each s serves every
signal. So a *frequency sample* is a row of the S parameter values, then the angular frequency, and
then the channel.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....online.extension_norms import ExtensionNorms
from ....online.reduced_system import real_rows
from ....online.transient.term_tables import TransientThetas
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.sampling import UnitDesign
from ....training.samples import Samples
from ...affine.equations import Equation
from ...discrete.parallel import broadcast, global_sum
from ...problems.transient_discretisation import TransientDiscretisation
from ..certificates import TRANSIENT_NORM_COUNT, ProbeSupply
from ..family import EquationFamily
from ..tuning import BasisTuning

# The channel of the data that no input drives. They act as a step at the start.
_STEP_CHANNEL = 0
# The same channel once more, with errors held against the change since the start. A constant that
# is added to all data then costs no accuracy, also where the norm counts it.
_CHANGE_CHANNEL = -1
# A channel counts if its load exceeds the load's rounding by this factor, at any of so many values.
_ABOVE_ROUNDING = 4
_LOAD_PROBES = 16
# Dirichlet data cancel if their squared norm is below this fraction of that of their terms.
_CANCELLED = 1e-14
_TINY = 1e-300


def draw_parameter_values(box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``count`` rows of values, with a third at corners of ``box`` and a third on edges.

    Errors peak there, and at frequencies that only repeated visits find.
    """
    size = len(box.names)
    if not size:
        return np.empty((count, 0))
    unit_points, on_log_scale = sampling.draw_design(size, count, rng)
    places = rng.permutation(count)[:, None] % 3
    is_corner, is_edge = places == 0, places == 1
    is_along_edge = np.arange(size) == rng.integers(size, size=(count, 1))
    is_snapped = is_corner | (is_edge & ~is_along_edge)
    unit_points = np.where(is_snapped, unit_points.round(), unit_points)
    return sampling.place_design(UnitDesign(unit_points, on_log_scale), box)


@dataclass(frozen=True, eq=False)
class FrequencyFamily(EquationFamily):
    """The equations of a transient. Its samples have complex thetas, and its spaces are real.

    Attributes:
        discrete: The transient.
        relaxed_above: Beyond this angular frequency, the tolerance grows with the root of the
            frequency. A body's response falls faster than that, so only a pure fast wave feels it.
    """

    discrete: TransientDiscretisation
    relaxed_above: float = math.inf

    @classmethod
    def of_transient(
        cls,
        discrete: TransientDiscretisation,
        values: np.ndarray,
        rtol: float,
        tuning: BasisTuning,
        seed: int = 0,
    ) -> "FrequencyFamily":
        """Bound a transient's stability, for ``rtol`` at the parameter ``values``. Collective."""
        # The accuracy of the projection has to suit both the slowest s and that of one time step.
        rows = _with_shift(discrete, values)
        rows[::2, -1] = 2 / discrete.clock.dt
        probes = ProbeSupply(tuning.probes, TRANSIENT_NORM_COUNT, seed)
        family = EquationFamily.of(discrete, rows, rtol, tuning, with_outputs=False, probes=probes)
        return cls(**vars(family), discrete=discrete)

    @property
    def sample_count(self) -> int:
        """How many frequency samples to draw at a time. Collective."""
        return self.tuning.transient.samples * (1 + len(self._channels)) // 2

    @property
    def highest_frequency(self) -> float:
        """The highest angular frequency that the time steps can tell from others."""
        clock = self.discrete.clock
        return (math.pi if clock.is_implicit_euler else 4 * clock.steps) / clock.dt

    @property
    def preconditioner_point(self) -> np.ndarray:
        """The centre of the box, with a real s halfway between the run and one step, in decades."""
        clock = self.discrete.clock
        centre = self.discrete.box.centre[0, : len(self.discrete.parameter_box.names)]
        return np.append(centre, [1 / np.sqrt(clock.dt * clock.duration), 0])

    def slowest_rates(self, values: np.ndarray) -> np.ndarray:
        """Estimate the least rate of decay at each row of the parameter ``values``."""
        rates = self._coercivity(values) / self._thetas(values).mass_continuity
        return np.maximum(rates + self.discrete.shift, 1e-9 / self.discrete.clock.duration)

    def with_frequencies(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Make a frequency sample of each row of parameter ``values``, at random. Collective."""
        count, slowest = len(values), self.slowest_rates(values)
        # Below the slowest rate all frequencies are alike, so the scale is linear there and
        # logarithmic above. Errors peak in the upper decades, which get most of the samples.
        places = np.clip(rng.triangular(*self.tuning.transient.frequency_triangle, count), 0, 1)
        frequencies = slowest * np.sinh(places * np.arcsinh(self.highest_frequency / slowest))
        # No frequency is quite zero: it is raised by a little of the slowest rate, or of the run's.
        frequencies += np.minimum(0.03 * slowest, 0.5 / self.discrete.clock.duration)
        return np.column_stack([values, frequencies, rng.choice(self._channels, count)])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw `sample_count` frequency samples at fresh parameter values. Collective."""
        values = draw_parameter_values(self.discrete.parameter_box, self.sample_count, rng)
        return self.with_frequencies(values, rng)

    def draw_spread(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``count`` frequency samples inside the box and on its faces. Collective.

        They fill the room that `draw` leaves between its corners and edges.
        """
        box = self.discrete.parameter_box
        values = sampling.draw(box, count, rng) if box.names else np.empty((count, 0))
        return self.with_frequencies(values, rng)

    def can_serve(self, values: np.ndarray) -> np.ndarray:
        """Which frequency samples meet the constraint, and have a positive coercivity bound."""
        parameter_values = np.ascontiguousarray(values[:, :-2])
        can_serve = self.discrete.parameter_box.allows(parameter_values)
        can_serve[can_serve] = self._coercivity(parameter_values[can_serve]) > 0
        return can_serve

    def extension_norms(self, equation: Equation, vectors: np.ndarray) -> ExtensionNorms:
        """The Dirichlet extensions beside the basis ``vectors``, `without_signs`. Collective."""
        return without_signs(super().extension_norms(equation, vectors))

    def samples(self, equation: Equation, values: np.ndarray) -> Samples:
        """Evaluate the thetas of the transformed equation at the frequency samples ``values``.

        The channel without an input is a step, and its equation is divided by the transform of
        that step. The Dirichlet extensions that it has at the start stand still, so only their
        jump meets the mass.

        The columns weigh the matrices and the loads of `affine.equations.transient_equation`. The
        samples' ``stability`` is the coercivity bound times `_leniency`. So it only steers growth,
        and is no lower bound.
        """
        clock = self.discrete.clock
        parameter_values = np.ascontiguousarray(values[:, :-2])
        frequencies, channels = values[:, [-2]], values[:, [-1]]
        thetas = self._thetas(parameter_values)
        of_channel = np.arange(len(values)), np.maximum(channels[:, 0], _STEP_CHANNEL).astype(int)
        is_step = channels <= _STEP_CHANNEL

        s = self._transformed_derivative(frequencies)
        # The factor that the division by the step's transform leaves on data that stand still.
        steady = 1 + np.where(is_step, (1 - clock.weight) * clock.dt, 0.0) * s
        before = np.where(is_step, thetas.initial, 0.0)
        after = thetas.extensions[of_channel]
        jumps = after - before
        columns = [
            # The terms of s C + A.
            thetas.operator,
            s * thetas.mass,
            # The loads: those of the problem, then A and then s C applied to each extension.
            steady * thetas.loads[of_channel],
            _row_products(thetas.operator, steady * before + after - before),
            _row_products(s * thetas.mass, jumps),
            # The extensions that count in the solution's norm.
            np.where(channels == _CHANGE_CHANNEL, jumps, after),
            # The interpolation errors of the load and of the operator.
            abs(steady[:, 0]) * thetas.load_errors[of_channel],
            thetas.operator_error + abs(s[:, 0]) * thetas.mass_error,
        ]
        # A larger stability bound has the effect of a larger tolerance.
        stability = self._leniency(frequencies[:, 0], jumps) * self._coercivity(parameter_values)
        samples = Samples(values, np.column_stack(columns), stability)
        return samples.require_stable(self.discrete.parameter_box, "Narrow the parameter ranges.")

    def _transformed_derivative(self, frequencies: np.ndarray) -> np.ndarray:
        """The number s that stands for the scheme's time derivative at these frequencies."""
        clock, shift = self.discrete.clock, self.discrete.shift
        if clock.is_implicit_euler:
            delay = clock.damping(shift) * np.exp(-1j * frequencies * clock.dt)
            return (1 - delay) / clock.dt
        return shift + 1j * frequencies

    def _leniency(self, frequencies: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """The factor, from one up, by which the tolerance is raised at each frequency. Collective.

        The ``jumps`` are those of each sample's Dirichlet extensions, which decide its fading.
        """
        clock = self.discrete.clock
        phase_per_step = frequencies * clock.dt
        excess = np.minimum(phase_per_step, math.pi) / (self.relaxed_above * clock.dt)
        leniency = np.sqrt(np.maximum(excess, 1))
        if not clock.is_implicit_euler:
            fading = self.tuning.transient.fading
            powers = np.where(self._moves_boundary(jumps), fading - 1, fading)
            leniency *= np.maximum(phase_per_step, 1) ** powers
        return leniency

    def _moves_boundary(self, jumps: np.ndarray) -> np.ndarray:
        """Which rows of ``jumps``, in the thetas of the extensions, change the Dirichlet data.

        The jumps cancel where the initial state already has those data. Collective.
        """
        gram = self._dirichlet_gram
        squares = np.vecdot(jumps @ gram, jumps)
        return squares > _CANCELLED * np.vecdot(abs(jumps) @ abs(gram), abs(jumps))

    @cached_property
    def _dirichlet_gram(self) -> np.ndarray:
        """The Gram matrix of the Dirichlet data, with each dof in a unit of its own. Collective."""
        data = self.discrete.dofs.data
        scaled = data / np.maximum(abs(data).max(axis=1, initial=0, keepdims=True), _TINY)
        return global_sum(self.discrete.comm, scaled.T @ scaled)

    @cached_property
    def _channels(self) -> list[int]:
        """The channels to sample: those that have a load, and at least one. Collective."""
        discrete = self.discrete
        rng = np.random.default_rng(0)
        values = draw_parameter_values(discrete.parameter_box, _LOAD_PROBES, rng)
        channels = [c for c in range(discrete.counts.channels) if self._has_load(c, values)]
        has_initial_state = discrete.dofs.initial.shape[1] > 0
        if _STEP_CHANNEL in channels and has_initial_state:
            channels.append(_CHANGE_CHANNEL)
        return channels or [_STEP_CHANNEL]

    def _has_load(self, channel: int, values: np.ndarray) -> bool:
        """Whether the load of ``channel`` is more than rounding at any of the parameter ``values``.

        That of a body at rest is not. Collective.
        """
        equation = self.primal
        frequency_and_channel = np.tile([1 / self.discrete.clock.dt, channel], (len(values), 1))
        samples = self.samples(equation, np.column_stack([values, frequency_and_channel]))
        load_thetas = samples.thetas[:, len(equation.matrices) :][:, : len(equation.load_rounding)]
        weights = real_rows(load_thetas)
        norms = [self.product.crude_dual_norms(equation.loads @ row[:, None])[0] for row in weights]
        rounding = _ABOVE_ROUNDING * abs(weights) @ equation.load_rounding
        return broadcast(self.discrete.comm, bool((np.array(norms) > rounding).any()))

    def _thetas(self, values: np.ndarray) -> TransientThetas:
        discrete = self.discrete
        table = discrete.thetas.evaluate_finite(values, discrete.parameter_box.names)
        return discrete.counts.split_thetas(table)

    def _coercivity(self, values: np.ndarray) -> np.ndarray:
        """The better of the coercivity bounds of a + s m and of a, at the parameter ``values``."""
        shifted = self.stability.bound(_with_shift(self.discrete, values))
        unshifted_bound = self.discrete.unshifted_bound
        if unshifted_bound is None:
            return shifted
        return np.maximum(shifted, unshifted_bound(np.ascontiguousarray(values)))


def without_signs(extension_norms: ExtensionNorms) -> ExtensionNorms:
    """Let every Dirichlet extension add to the norm of a frequency's solution.

    At an inflow, the default form can be negative on the data, and its mean over a period can
    vanish. The norm of a trajectory takes its absolute value, whose mean does not.
    """
    return replace(extension_norms, signs=abs(extension_norms.signs))


def _with_shift(discrete: TransientDiscretisation, values: np.ndarray) -> np.ndarray:
    """Append to the parameter ``values`` the s for which a + s m was proved coercive."""
    return np.column_stack([values, np.full(len(values), discrete.shift)])


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row, the products of every entry of ``left`` with every entry of ``right``."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)
