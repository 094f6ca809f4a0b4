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
from ...online.transient.dynamics import Counts
from ...online.transient.signals import InputBatch, Inputs
from ...parameters.box import Box
from ...parameters.expressions import ZERO, Expression, Program
from ...parameters.queries import Values
from ...parameters.sampling import draw
from ..affine import equations
from ..affine.equations import Equation
from ..affine.terms import AffineSum
from ..affine.trajectories import trajectory
from ..discrete.parallel import agreed, broadcast, same_everywhere, stage
from ..solvers.factor import SolverError
from ..stability import advice
from ..stability.coercive import coercivity, shifted
from ..stability.inf_sup.routes import StabilityResult
from ..symbolic.channels import by_channel
from .discretisation import Discretisation


def shift_of(clock: Clock) -> float:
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
    inputs: tuple[str, ...]
    is_singular: bool

    @cached_property
    def parameters(self) -> Box:
        """The box without the inputs."""
        return self.box.leading(len(self.box.names) - len(self.inputs))

    @property
    def sums(self) -> list[AffineSum]:
        """Those of a stationary problem, and the mass."""
        return [*super().sums, self.mass]

    def interpolated_for(self, rtol: float, values: np.ndarray) -> Self:
        """The same at parameter ``values`` (n, S). The bound is taken at the `shift`."""
        rows = np.hstack([values, np.zeros((len(values), max(len(self.inputs), 1)))])
        rows[:, values.shape[1]] = shift_of(self.clock)
        return super().interpolated_for(rtol, rows)

    def interpolated_to(self, tol: float) -> Self:
        """The same with this tolerance of interpolation."""
        found = super().interpolated_to(tol)
        return replace(found, mass=replace(self.mass, tol=found.operator.tol))

    @cached_property
    def _ceiling(self) -> Expression:
        return shifted.ceiling(self.product, self.mass)

    @cached_property
    def _shifted(self) -> tuple[float, StabilityResult, StabilityBound | None]:
        with stage(self.comm):
            product, operator, box = self.product, self.operator, self.box
            if self.stated is not None:
                return (
                    0.0,
                    StabilityResult(coercivity.checked(product, box, operator, self.stated)),
                    None,
                )
            plain, weakest, shift = None, 0.0, shift_of(self.clock)
            rows = draw(
                self.parameters.with_range("s", shift, shift * (1 + 1e-9)),
                512,
                np.random.default_rng(0),
            )
            if not self.is_singular:
                with suppress(coercivity.Unbounded, SolverError), agreed(self.comm):
                    plain = coercivity.automatic(product, operator, self.check)
            if plain and broadcast(self.comm, coercivity.is_positive(plain, box)):
                bounds, ceilings = plain(rows), Program.of([self._ceiling])(rows)[:, 0]
                # The mass can only help a body that takes far longer than `times` to cool.
                if broadcast(self.comm, (bounds > shift * ceilings / 4).all()):
                    return 0.0, self.noted(plain), None
                weakest = broadcast(self.comm, bounds.min())
            with_mass = shifted.plus_mass(operator, self.mass, len(self.parameters.names), shift)
            if plain and weakest:
                with suppress(ValueError, SolverError), agreed(self.comm):
                    bound = coercivity.automatic(product, with_mass, self.check)
                    if broadcast(self.comm, bound(rows).min() > 2 * weakest):
                        return shift, self.noted(bound), plain if plain.rigorous else None
                return 0.0, self.noted(plain), None
            bound = self._bound_or_refusal(with_mass)
            return shift, self.noted(bound), plain if plain and plain.rigorous else None

    def _bound_or_refusal(self, with_mass: AffineSum) -> StabilityBound:
        """The coercivity bound of a + s m. It is found for one s, and holds for any."""
        try:
            with agreed(self.comm):
                return coercivity.automatic(self.product, with_mass, self.check)
        except advice.Unbounded as error:
            cause = advice.on_mass(self.dofs, self.mass, self.operator)
            raise ValueError(
                f"{error.verdict} at {error.where}, even with s * m added to `a`, where s is one "
                "over twice the span of `times`. "
                + (cause or advice.on_transient_operator(self.dofs, with_mass))
            ) from None

    @property
    def unshifted(self) -> StabilityBound | None:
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
    def definite(self) -> StabilityBound:
        """A bound that is positive where the mass is definite. Collective."""
        with stage(self.comm):
            return shifted.definite(self.product, self.mass, self.operator, self.check)

    @cached_property
    def _equation(self) -> tuple[Equation, list[Expression]]:
        first = len(self.parameters.names)
        return equations.transient(
            self.operator, self.mass, self.load, self.extensions, self.check, first
        )

    @cached_property
    def primal(self) -> Equation:
        """That of a + s m, with the loads of `TransientSurrogate`. Collective."""
        return self._equation[0]

    @property
    def counts(self) -> Counts:
        """The numbers of terms. Collective."""
        sums, loads = (self.operator, self.mass), self._equation[1]
        sizes = len(self.inputs) + 1, len(loads), len(self.extensions.thetas)
        return Counts(len(sums[0].terms), len(sums[1].terms), *sizes)

    @cached_property
    def thetas(self) -> Program:
        """The row that `Counts.parts` takes. Collective."""
        first, product = len(self.parameters.names), self.product

        def channels(thetas: list[Expression], modulus: bool = False) -> list[Expression]:
            parts = [by_channel(theta, first, modulus) for theta in thetas]
            return [part.get(c, ZERO) for c in range(len(self.inputs) + 1) for part in parts]

        before, after = (
            [theta if counts else ZERO for theta, counts in zip(self.extensions.thetas, phase)]
            for phase in self.dofs.phases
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

    def drive(self, values: Values, inputs: Inputs | None, steps: int | None) -> InputBatch:
        """The user's arguments, which all ranks must share. Collective."""
        with agreed(self.comm):
            drive = signals.parse(self.parameters, self.inputs, self.clock, values, inputs, steps)
            named = {f"inputs[{name!r}]": s for name, s in zip(self.inputs, drive.signals)}
            same_everywhere(self.comm, values=drive.values, steps=drive.steps, **named)
        return drive

    def trajectory(self, drive: InputBatch, query: int) -> Iterator[tuple[np.ndarray, ...]]:
        """At each time of a ``query``: its row of ``box``, and the full-order solution as its free
        part (n,) and its lifts' thetas (G,). Collective."""
        inputs = drive.channels(np.array([query]), 0, drive.steps)[:, 0, 1:]
        rows = np.hstack([np.tile(drive.values[drive.rows[query]], (len(inputs), 1)), inputs])
        steps = trajectory(self.mass, self.operator, self.load, self.extensions, self.clock, rows)
        return ((rows[n], *step) for n, step in enumerate(steps))
