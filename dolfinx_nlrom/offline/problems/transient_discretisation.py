"""A transient problem after assembly, in the form that the stages of `reduce` take.

A transient m(du/dt, v) + a(u, v) = L(v) is reduced through the stationary problems with the
operator a + s m. So it is a `Discretisation` whose equation and stability bound take s as one more
parameter, and which also has a mass, time steps and inputs.

An expression reads its arguments from a row, by their columns. The S parameters come first, and the
column after them, the *shared column*, has two meanings:

    (parameters, inputs)    for the thetas of the load and of the Dirichlet data
    (parameters, s)         for the thetas of a + s m, and for the stability bound

The two never meet in one expression, since neither a nor m may have an input. Growth has rows of
its own, (parameters, frequency, channel), from which `FrequencyFamily.samples` makes complex
thetas. Its preconditioners evaluate a + s m on those rows, and so take the frequency as a real s.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...common.timing import timed_step
from ...online.stability_bound import StabilityBound
from ...online.transient import signals
from ...online.transient.clock import Clock
from ...online.transient.signals import InputBatch, Inputs
from ...online.transient.term_tables import TermCounts
from ...parameters.box import Box
from ...parameters.expressions import ZERO, Expression, Program
from ...parameters.queries import Values
from ..affine import equations
from ..affine.equations import Equation
from ..affine.terms import AffineSum
from ..affine.trajectories import trajectory
from ..discrete.parallel import agreed, collective_call, require_same
from ..stability.coercive.mass_bounds import prove_mass_definite
from ..stability.stability_problem import StabilityProblem, TransientTerms
from ..symbolic.channels import split_by_channel
from .discretisation import Discretisation


def mass_shift(clock: Clock) -> float:
    """Return the multiple s of the mass that makes a semidefinite operator coercive.

    In the error bound, a residual of the age t counts about exp(s t) times. With this s, that is at
    most exp(1 / 2) within the span of the times.
    """
    return 0.5 / clock.duration


class FullOrderState(NamedTuple):
    """The full-order solution of a transient at one time.

    Attributes:
        row: The values of the parameters, and then those of the inputs at this time.
        free: The solution less its Dirichlet extensions, on this rank's free dofs.
        extension_thetas: The factor of each Dirichlet extension.
    """

    row: np.ndarray
    free: np.ndarray
    extension_thetas: np.ndarray


@dataclass(frozen=True, eq=False)
class TransientDiscretisation(Discretisation):
    """Everything that `TransientProblem` has assembled.

    Its ``box`` has the parameters and then the inputs. Its ``stability`` is a coercivity bound
    of a + s m or, if the `shift` is zero, of a alone.

    Attributes:
        mass: The terms of ``m``.
        clock: The time steps.
        input_names: The names of the inputs.
        is_singular: Whether the operator is known not to be coercive.
        mass_asymmetry: The largest share of a row of the mass that is not symmetric.
    """

    mass: AffineSum
    clock: Clock
    input_names: tuple[str, ...]
    is_singular: bool
    mass_asymmetry: float

    @cached_property
    def parameter_box(self) -> Box:
        """The box without the inputs."""
        return self.box.leading(len(self.box.names) - len(self.input_names))

    @property
    def shift(self) -> float:
        """The s for which the stability bound was found, which may be zero. Collective."""
        return self.stability.shift

    @property
    def unshifted_bound(self) -> StabilityBound | None:
        """Beside a `shift`, a proved bound for a alone, if one was found. Collective."""
        return self.stability.unshifted_bound

    @cached_property
    def mass_bound(self) -> StabilityBound:
        """A bound that is positive where the mass is definite. Collective."""
        with collective_call(self.comm), timed_step("stability"):
            return prove_mass_definite(self._stability_problem(), self.mass, self.mass_asymmetry)

    @cached_property
    def primal_equation(self) -> Equation:
        """The equation of a + s m, with the loads of `TransientSurrogate`. Collective."""
        equation, _ = self._equation_and_load_thetas
        return equation

    @property
    def counts(self) -> TermCounts:
        """The numbers of terms. Collective."""
        _, load_thetas = self._equation_and_load_thetas
        return TermCounts(
            operator=len(self.operator.terms),
            mass=len(self.mass.terms),
            channels=self._channel_count,
            loads=len(load_thetas),
            extensions=len(self.extensions.thetas),
        )

    @cached_property
    def thetas(self) -> Program:
        """All scalars of the transient, in the order of `TermCounts.split_thetas`. Collective."""
        active = self.dofs.active_columns
        expressions = [*self.operator.thetas, *self.mass.thetas]
        _, load_thetas = self._equation_and_load_thetas
        expressions += self._by_channel(load_thetas)
        expressions += self._by_channel(self._extension_thetas(active.after_start))
        expressions += self._extension_thetas(active.at_start)
        expressions += self._by_channel([self.load.interpolation_error(self.product)], modulus=True)
        expressions.append(self.operator_error)
        expressions.append(self.mass.interpolation_error(self.product))
        expressions.append(self._transient_terms.mass_ceiling)
        return Program.of(expressions)

    def parse_inputs(self, values: Values, inputs: Inputs | None, steps: int | None) -> InputBatch:
        """Parse the user's queries, which must be the same on all ranks. Collective."""
        with agreed(self.comm):
            batch = signals.parse(
                self.parameter_box, self.input_names, self.clock, values, inputs, steps
            )
            by_argument = {
                f"inputs[{name!r}]": signal for name, signal in zip(self.input_names, batch.signals)
            }
            require_same(self.comm, values=batch.values, steps=batch.steps, **by_argument)
        return batch

    def trajectory(self, batch: InputBatch, query: int) -> Iterator[FullOrderState]:
        """Yield the full-order solution at each time, for one query of a ``batch``. Collective."""
        # The first channel is for the data that no input multiplies.
        inputs = batch.channels(np.array([query]), 0, batch.steps)[:, 0, 1:]
        parameters = batch.values[batch.value_indices[query]]
        rows = np.hstack([np.tile(parameters, (len(inputs), 1)), inputs])
        steps = trajectory(self.mass, self.operator, self.load, self.extensions, self.clock, rows)
        return (FullOrderState(rows[n], free, thetas) for n, (free, thetas) in enumerate(steps))

    def with_interpolation_for(self, rtol: float, values: np.ndarray) -> Self:
        """Return the problem interpolated as finely as ``rtol`` needs. Collective.

        The ``values`` (m, S) have the parameters alone. The stability bound is taken at the
        `mass_shift`.
        """
        rows = np.hstack([values, np.zeros((len(values), max(len(self.input_names), 1)))])
        rows[:, self._shared_column] = mass_shift(self.clock)
        return super().with_interpolation_for(rtol, rows)

    @property
    def _shared_column(self) -> int:
        """The column of the first input, and also that of s: see the top of this file."""
        return len(self.parameter_box.names)

    @cached_property
    def _transient_terms(self) -> TransientTerms:
        return TransientTerms(
            product=self.product,
            mass=self.mass,
            parameter_box=self.parameter_box,
            shift=mass_shift(self.clock),
            is_singular=self.is_singular,
        )

    def _stability_problem(self) -> StabilityProblem:
        return replace(super()._stability_problem(), transient=self._transient_terms)

    def _affine_sums(self) -> list[AffineSum]:
        return [*super()._affine_sums(), self.mass]

    def _with_interpolation_tol(self, tol: float) -> Self:
        copy = super()._with_interpolation_tol(tol)
        mass = replace(self.mass, interpolation_tol=copy.operator.interpolation_tol)
        return replace(copy, mass=mass)

    @cached_property
    def _equation_and_load_thetas(self) -> tuple[Equation, list[Expression]]:
        """The equation of a + s m, and the thetas of the loads that the user has written."""
        return equations.transient_equation(
            self.operator,
            self.mass,
            self.load,
            self.extensions,
            self.self_check,
            shift_index=self._shared_column,
        )

    @property
    def _channel_count(self) -> int:
        """There is one channel for the data that no input multiplies, and one for each input."""
        return 1 + len(self.input_names)

    def _by_channel(self, thetas: list[Expression], modulus: bool = False) -> list[Expression]:
        """Return the part of each of the ``thetas`` in each channel, channel by channel.

        See `split_by_channel` for the parts and for ``modulus``.
        """
        parts = [split_by_channel(theta, self._shared_column, modulus) for theta in thetas]
        return [part.get(channel, ZERO) for channel in range(self._channel_count) for part in parts]

    def _extension_thetas(self, is_active: np.ndarray) -> list[Expression]:
        """Return the thetas of the Dirichlet extensions, with zero for the inactive ones."""
        pairs = zip(self.extensions.thetas, is_active)
        return [theta if is_used else ZERO for theta, is_used in pairs]
