"""A transient model as plain data. `term_tables` defines the state and the letters in shapes."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ...parameters.expressions import Program
from ..history import History
from ..reduced_problem import ReducedProblem
from ..stability_bound import StabilityBound
from ..surrogate import Surrogate
from .clock import Clock
from .rational_krylov import RationalKrylov
from .term_tables import TermCounts, TermTable, TransientThetas
from .transient_outputs import OutputThetas, TransientOutput
from .tuning import SteppingTuning

# The columns of `TransientSurrogate.defects_and_norms`.
DEFECT, DUAL_NORM = 0, 1


class ShiftedCoercivity(NamedTuple):
    """A shift s, and a lower bound ``alpha`` of the coercivity of a + s m, or else zero."""

    shift: float
    alpha: float


@dataclass(frozen=True, eq=False)
class TransientSurrogate(Surrogate):
    """A linear space in which the time steps of m(du/dt, v) + a(u, v) = L(v) are made.

    The ``blocks`` describe the operator a + s m:

    - The terms of ``blocks.system`` are those of a and then those of m. Its loads are the F loads
      of the problem, and then minus each term applied to each extension.
    - ``blocks.thetas`` gives the `TransientThetas`.
    - ``blocks.stability`` bounds the coercivity of a + s m, and takes s after the parameters. If
      the ``shift`` is zero, as it is for a stated bound, it is for a alone and ignores s.
    - Each of ``blocks.outputs`` is a `TransientOutput`.

    Attributes:
        clock: The time steps.
        inputs: The names of the inputs.
        counts: The numbers of terms.
        shift: The s for which a + s m was proved coercive. It is zero if a itself is.
        mass_stability: A bound that is positive where the mass is proved definite.
        unshifted_stability: Beside a shift, a coercivity bound for a alone, or None. It serves
            long runs wherever it is positive.
        rational_krylov: How to build the smaller space in which a query makes its steps, or None
            if that would not save time.
        tuning: How the steps of a batch are grouped. A model file does not hold this.
    """

    clock: Clock
    inputs: tuple[str, ...]
    counts: TermCounts
    shift: float
    mass_stability: StabilityBound
    unshifted_stability: StabilityBound | None = None
    rational_krylov: RationalKrylov | None = None
    tuning: SteppingTuning = field(default_factory=SteppingTuning)

    @classmethod
    def of(
        cls,
        blocks: ReducedProblem,
        *,
        clock: Clock,
        inputs: tuple[str, ...],
        counts: TermCounts,
        shift: float,
        mass_stability: StabilityBound,
        unshifted_stability: StabilityBound | None,
        factorizations: int | None,
        rational_krylov: RationalKrylov | None = None,
    ) -> "TransientSurrogate":
        """Return the model whose space is the whole basis of ``blocks``. Nothing is trained."""
        return cls(
            blocks=blocks,
            embedding=np.eye(blocks.system.size),
            history=History(),
            clock=clock,
            inputs=inputs,
            counts=counts,
            shift=shift,
            mass_stability=mass_stability,
            unshifted_stability=unshifted_stability,
            rational_krylov=rational_krylov,
            factorizations=factorizations,
        )

    @property
    def latent_dim(self) -> int:
        """The size K of the basis."""
        return self.blocks.system.size

    @property
    def outputs(self) -> dict[str, TransientOutput]:
        """The outputs of ``blocks``, under the type that they all have."""
        return cast(dict[str, TransientOutput], self.blocks.outputs)

    @property
    def rigorous(self) -> bool:
        """Whether a finite bound is proved. That needs a proof that the mass is definite, too."""
        return super().rigorous and self.mass_stability.rigorous

    @property
    def risk(self) -> float:
        """The chance that a proof from random vectors has failed, in any of the three bounds."""
        risk = self.mass_stability.risk
        if self.unshifted_stability is not None:
            risk += self.unshifted_stability.risk
        return risk + super().risk

    def describe_kind(self) -> list[str]:
        """Return the lines with the dimension, the time steps and the inputs."""
        clock = self.clock
        return [
            f"Transient linear model of dimension {self.latent_dim}",
            f"time: {clock.steps} steps of {clock.dt:g} from {clock.start:g}, by {clock.scheme}",
            f"inputs: {', '.join(self.inputs) or 'none'}",
        ]

    def describe_stability(self) -> str:
        """Return words for the operator whose coercivity is bounded."""
        return f"coercivity of a + {self.shift:g} m" if self.shift else "coercivity"

    def describe_query(self) -> str:
        """Return words for the longest run that the ``probe_risk`` of the blocks covers."""
        return "query of up to a million steps"

    @cached_property
    def without_krylov(self) -> "TransientSurrogate":
        """This model with no rational Krylov subspace, so that it steps in its whole space."""
        if self.rational_krylov is None:
            return self
        return replace(self, rational_krylov=None)

    def thetas(self, row: np.ndarray) -> TransientThetas:
        """Return the thetas of the problem at the parameter values ``row`` (S,)."""
        thetas = self.blocks.thetas.evaluate_finite(row[None], self.blocks.box.names)[0]
        return self.counts.split_thetas(thetas)

    def output_thetas(self, row: np.ndarray) -> dict[str, OutputThetas]:
        """Return the thetas of each output at the parameter values ``row`` (S,), by name."""
        parameter_names = self.blocks.box.names
        return {
            name: output.split_thetas(output.thetas.evaluate_finite(row[None], parameter_names)[0])
            for name, output in self.outputs.items()
        }

    def is_mass_definite(self, row: np.ndarray) -> bool:
        """Whether the mass is known to be positive definite at the parameter values ``row``."""
        return bool(self.mass_stability(row[None])[0] > 0)

    def best_coercivity(self, row: np.ndarray, steps: int) -> ShiftedCoercivity:
        """Choose the shift that gives the least error bound for a run of ``steps`` steps.

        A larger shift s raises the coercivity alpha of a + s m, but makes a residual of the age t
        count exp(s t) times. So of the shifts 0, 1 / T and the model's own, for a run of the length
        T, this takes the one with the largest alpha exp(-s T). None exceeds the model's own.

        Outside the box or its constraint, a stated bound is replaced by the bound from the points
        at which it was checked. Unlike a stationary query, this does not cap that by the stated
        value: `StabilityBound` compares the two rules.

        Args:
            row: The parameter values, shape (S,).
            steps: The number of steps of the run.
        """
        if not self.is_mass_definite(row):
            return ShiftedCoercivity(shift=0.0, alpha=0.0)
        horizon = steps * self.clock.dt
        shifts = [0.0]
        if self.shift:
            shifts += [min(1 / horizon, self.shift), self.shift]

        stability = self.blocks.stability
        if len(stability.stated) and not self.blocks.box.contains(row[None])[0]:
            # The user's own bound is trusted inside the box alone.
            stability = replace(stability, stated=Program.of([]))
        alphas = stability(np.array([[*row.tolist(), shift] for shift in shifts])).tolist()
        if self.unshifted_stability is not None:
            alphas[0] = max(alphas[0], float(self.unshifted_stability(row[None])[0]))

        candidates = [
            ShiftedCoercivity(shift, alpha if alpha > 0 else 0.0)
            for shift, alpha in zip(shifts, alphas)
        ]
        return max(candidates, key=lambda pair: pair.alpha * math.exp(-pair.shift * horizon))

    @cached_property
    def galerkin(self) -> TermTable:
        """The residual terms tested on the basis. The table's width is K."""
        return self._as_term_table(self.blocks.system.galerkin)

    @cached_property
    def residual_factor(self) -> TermTable:
        """The coordinates of the residual terms in an orthonormal basis of the dual space.

        That basis is rotated so that its leading vectors span the terms of the mass. The mass's
        part of the table keeps those columns alone, and so may be narrower than the other two.
        """
        factor = self.blocks.system.residual_factor
        mass_rows = self._as_term_table(factor).mass.reshape(-1, factor.shape[1])
        count = len(mass_rows)
        triangle = np.linalg.qr(np.vstack([mass_rows, factor]).T, mode="r")
        table = self._as_term_table(np.ascontiguousarray(triangle[:, count:].T))
        narrow_mass = triangle[:count, :count].T.reshape(*table.mass.shape[:2], -1)
        return table._replace(mass=np.ascontiguousarray(narrow_mass))

    @cached_property
    def defects_and_norms(self) -> TermTable:
        """For each residual term, its `DEFECT` and a bound on its `DUAL_NORM`, as two columns."""
        system = self.blocks.system
        dual_norms = np.linalg.norm(system.residual_factor, axis=1) + system.defects
        return self._as_term_table(np.column_stack([system.defects, dual_norms]), is_signed=False)

    def _as_term_table(self, rows: np.ndarray, is_signed: bool = True) -> TermTable:
        """Regroup ``rows``, one for each residual term of ``blocks.system``, by entry of the state.

        The system holds a term applied to an extension as a load, with a minus sign. That sign is
        taken off again, unless ``is_signed`` is false because the rows hold norms.
        """
        system, counts = self.blocks.system, self.counts
        on_extensions = rows[counts.loads : system.load_count].reshape(
            system.term_count, counts.extensions, rows.shape[1]
        )
        if is_signed:
            on_extensions = -on_extensions
        on_states = np.concatenate([system.operator_rows(rows), on_extensions], axis=1)
        return TermTable(
            loads=rows[: counts.loads],
            operator=on_states[: counts.operator],
            mass=on_states[counts.operator :],
        )
