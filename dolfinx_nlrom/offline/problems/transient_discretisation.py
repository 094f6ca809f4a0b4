"""The discretised transient problem, as the stages take it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...online.stability_bound import StabilityBound
from ...online.transient import signals
from ...online.transient.clock import Clock
from ...online.transient.signals import InputBatch, Inputs
from ...online.transient.transient_surrogate import TermCounts
from ...parameters.box import Box
from ...parameters.expressions import ZERO, Expression, Program
from ...parameters.queries import Values
from ...parameters.sampling import draw
from ..affine import equations
from ..affine.equations import Equation
from ..affine.terms import AffineSum
from ..affine.trajectories import trajectory
from ..discrete.parallel import agreed, broadcast, collective_call, require_same
from ..solvers.factor import SolverError
from ..stability import advice
from ..stability.coercive import coercivity, shifted
from ..stability.result import StabilityResult
from ..symbolic.channels import split_by_channel
from .discretisation import Discretisation


def mass_shift(clock: Clock) -> float:
    """The multiple of the mass that makes a semidefinite operator coercive."""
    return 0.5 / clock.duration


@dataclass(frozen=True, eq=False)
class TransientDiscretisation(Discretisation):
    """Everything that `TransientProblem` has assembled. Its ``box`` ends with the inputs.

    Attributes:
        mass: The terms of ``m``.
        clock: The time steps.
        inputs: Their names.
        is_singular: Whether the operator is known not to be coercive.
    """

    mass: AffineSum
    clock: Clock
    input_names: tuple[str, ...]
    is_singular: bool
    mass_asymmetry: float | None = None

    @cached_property
    def parameter_box(self) -> Box:
        """The box without the inputs."""
        return self.box.leading(len(self.box.names) - len(self.input_names))

    @property
    def sums(self) -> list[AffineSum]:
        """Those of a stationary problem, and the mass."""
        return [*super().sums, self.mass]

    def with_interpolation_for(self, rtol: float, values: np.ndarray) -> Self:
        """The same at parameter ``values`` (n, S). The bound is taken at the `shift`."""
        rows = np.hstack([values, np.zeros((len(values), max(len(self.input_names), 1)))])
        rows[:, values.shape[1]] = mass_shift(self.clock)
        return super().with_interpolation_for(rtol, rows)

    def interpolated_to(self, tol: float) -> Self:
        """The same with this tolerance of interpolation."""
        found = super().interpolated_to(tol)
        return replace(
            found, mass=replace(self.mass, interpolation_tol=found.operator.interpolation_tol)
        )

    @cached_property
    def _ceiling(self) -> Expression:
        return shifted.ceiling(self.product, self.mass)

    @cached_property
    def _shifted(self) -> tuple[float, StabilityResult, StabilityBound | None]:
        with collective_call(self.comm):
            product, operator, box = self.product, self.operator, self.box
            if self.stated_coercivity is not None:
                return (
                    0.0,
                    StabilityResult(
                        coercivity.checked(product, box, operator, self.stated_coercivity)
                    ),
                    None,
                )
            plain, weakest, shift = None, 0.0, mass_shift(self.clock)
            rows = draw(
                self.parameter_box.with_range("s", shift, shift * (1 + 1e-9)),
                512,
                np.random.default_rng(0),
            )
            if not self.is_singular:
                with suppress(coercivity.Unbounded, SolverError), agreed(self.comm):
                    plain = coercivity.automatic(product, operator, self.self_check)
            if plain and broadcast(self.comm, coercivity.is_positive(plain, box)):
                bounds, ceilings = plain(rows), Program.of([self._ceiling])(rows)[:, 0]
                # The mass can only help a body that takes far longer than `times` to cool.
                if broadcast(self.comm, (bounds > shift * ceilings / 4).all()):
                    return 0.0, self.noted(plain), None
                weakest = broadcast(self.comm, bounds.min())
            with_mass = shifted.plus_mass(operator, self.mass, len(self.parameter_box.names), shift)
            if plain and weakest:
                with suppress(ValueError, SolverError), agreed(self.comm):
                    bound = coercivity.automatic(product, with_mass, self.self_check)
                    if broadcast(self.comm, bound(rows).min() > 2 * weakest):
                        return shift, self.noted(bound), plain if plain.rigorous else None
                return 0.0, self.noted(plain), None
            bound = self._bound_or_refusal(with_mass)
            return shift, self.noted(bound), plain if plain and plain.rigorous else None

    def _bound_or_refusal(self, with_mass: AffineSum) -> StabilityBound:
        """The coercivity bound of a + s m. It is found for one s, and holds for any."""
        try:
            with agreed(self.comm):
                return coercivity.automatic(self.product, with_mass, self.self_check)
        except advice.Unbounded as error:
            cause = advice.on_mass(self.dofs, self.mass, self.operator)
            raise ValueError(
                f"{error.verdict} at {error.where}, even with s * m added to `a`, where s is one "
                "over twice the span of `times`. "
                + (cause or advice.on_transient_operator(self.dofs, with_mass))
            ) from None

    @property
    def unshifted_bound(self) -> StabilityBound | None:
        """Beside a `shift`, a bound for a alone, if one is positive somewhere. Collective."""
        return self._shifted[2]

    @cached_property
    def stability(self) -> StabilityResult:
        """The coercivity bound of a + s m, which takes s after the parameters. Collective."""
        return self._shifted[1]

    @property
    def shift(self) -> float:
        """The s for which that was found. Collective."""
        return self._shifted[0]

    @cached_property
    def mass_bound(self) -> StabilityBound:
        """A bound that is positive where the mass is definite. Collective."""
        with collective_call(self.comm):
            return shifted.definite(self.product, self.mass, self.operator, self.self_check)

    @cached_property
    def _equation(self) -> tuple[Equation, list[Expression]]:
        first = len(self.parameter_box.names)
        return equations.transient_equation(
            self.operator, self.mass, self.load, self.extensions, self.self_check, first
        )

    @cached_property
    def primal_equation(self) -> Equation:
        """That of a + s m, with the loads of `TransientSurrogate`. Collective."""
        return self._equation[0]

    @property
    def counts(self) -> TermCounts:
        """The numbers of terms. Collective."""
        sums, loads = (self.operator, self.mass), self._equation[1]
        sizes = len(self.input_names) + 1, len(loads), len(self.extensions.thetas)
        return TermCounts(len(sums[0].terms), len(sums[1].terms), *sizes)

    @cached_property
    def thetas(self) -> Program:
        """The row that `TermCounts.split_thetas` takes. Collective."""
        first, product = len(self.parameter_box.names), self.product

        def channels(thetas: list[Expression], modulus: bool = False) -> list[Expression]:
            parts = [split_by_channel(theta, first, modulus) for theta in thetas]
            return [part.get(c, ZERO) for c in range(len(self.input_names) + 1) for part in parts]

        before, after = (
            [theta if counts else ZERO for theta, counts in zip(self.extensions.thetas, phase)]
            for phase in self.dofs.active_columns
        )
        return Program.of(
            [
                *(*self.operator.thetas, *self.mass.thetas),
                *(*channels(self._equation[1]), *channels(after), *before),
                *channels([self.load.interpolation_error(product)], True),
                *(self.operator_error, self.mass.interpolation_error(product)),
                self._ceiling,
            ]
        )

    def parse_inputs(self, values: Values, inputs: Inputs | None, steps: int | None) -> InputBatch:
        """The user's arguments, which all ranks must share. Collective."""
        with agreed(self.comm):
            drive = signals.parse(
                self.parameter_box, self.input_names, self.clock, values, inputs, steps
            )
            named = {f"inputs[{name!r}]": s for name, s in zip(self.input_names, drive.signals)}
            require_same(self.comm, values=drive.values, steps=drive.steps, **named)
        return drive

    def trajectory(self, drive: InputBatch, query: int) -> Iterator[tuple[np.ndarray, ...]]:
        """At each time of a ``query``: its row of ``box``, and the full-order solution as its free
        part (n,) and its lifts' thetas (G,). Collective."""
        inputs = drive.channels(np.array([query]), 0, drive.steps)[:, 0, 1:]
        rows = np.hstack(
            [np.tile(drive.values[drive.value_indices[query]], (len(inputs), 1)), inputs]
        )
        steps = trajectory(self.mass, self.operator, self.load, self.extensions, self.clock, rows)
        return ((rows[n], *step) for n, step in enumerate(steps))
