"""A transient model as plain data.

The field at a time is a *state* x = (z, c): K coordinates in the basis, and G weights of the lifts.
Those are the Dirichlet lifts and, for each initial field, the extension of its boundary values and
the rest of it. The extension counts at the start alone, and the rest at all times. So z starts at
zero, the initial state is exact, and a constant that is added to all data never reaches z.

Loads and lifts are sums over 1 + I *channels*: the part that no input drives, and then each input.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...parameters.expressions import Program
from ..stability_bound import StabilityBound
from ..surrogates import Surrogate
from .clock import Clock
from .rational_krylov import RationalKrylov
from .transient_outputs import TransientOutput, weighted


class TransientThetas(NamedTuple):
    """The last axis of a transient's thetas by its parts. C is the number of channels."""

    operator: np.ndarray  # (A,)
    mass: np.ndarray  # (M,)
    loads: np.ndarray  # (C, F)
    extensions: np.ndarray  # (C, G), after the start.
    initial: np.ndarray  # (G,), the lifts at the start.
    load_errors: np.ndarray  # (C,). This and the next two are errors of interpolation.
    operator_error: np.ndarray
    mass_error: np.ndarray
    mass_continuity: np.ndarray  # At least m(v, v) / |v|^2 for all v.


class TermCounts(NamedTuple):
    """The numbers of a transient's terms."""

    operator: int
    mass: int
    channels: int
    loads: int
    extensions: int

    @property
    def theta_count(self) -> int:
        """The length of the row that `parts` takes."""
        each = self.loads + self.extensions + 1
        return self.operator + self.mass + self.channels * each + self.extensions + 3

    def split_thetas(self, table: np.ndarray) -> TransientThetas:
        """Name the columns of ``table``."""
        A, M, C, F, G = self
        found, start = [], 0
        for shape, size in (((A,), A), ((M,), M), ((C, F), C * F), ((C, G), C * G), ((G,), G)):
            found.append(table[..., start : start + size].reshape(*table.shape[:-1], *shape))
            start += size
        return TransientThetas._make(
            [*found, table[..., start:-3], *(table[..., j] for j in (-3, -2, -1))]
        )


class TermTable(NamedTuple):
    """Some numbers for each generator: ``loads`` (F, width), and the terms of the ``operator`` and
    of the ``mass`` on each entry of the state, (terms, K + G, width)."""

    loads: np.ndarray
    operator: np.ndarray
    mass: np.ndarray

    def summed(self, operator: np.ndarray, mass: np.ndarray) -> "TermTable":
        """The same with the terms added up for these thetas."""
        return TermTable(self.loads, weighted(operator, self.operator), weighted(mass, self.mass))

    def on(self, change: np.ndarray | None) -> "TermTable":
        """A summed table for the states x, where the old ones are ``x @ change``."""
        if change is None:
            return self
        return TermTable(self.loads, change @ self.operator, change @ self.mass)


@dataclass(frozen=True, eq=False)
class TransientSurrogate(Surrogate):
    """One linear space, in which the time steps are made.

    The terms of ``blocks.system`` are those of the operator and then those of the mass. Its loads
    are the F of the problem, and then minus each term on each lift. ``blocks.thetas`` gives
    `TransientThetas`. ``blocks.coercivity`` bounds that of a + s m, and takes s after the parameters.

    Attributes:
        clock: The time steps.
        inputs: Their names.
        counts: The numbers of terms.
        shift: The s for which the problem was proved coercive. It is zero if a itself is.
        definite: It is positive where the mass is proved definite.
        gauges: The outputs by name.
        unshifted: Beside a shift, a bound for a alone. It serves long runs where it is positive.
        shortcut: That to take at each parameter value, if it saves time.
    """

    clock: Clock
    inputs: tuple[str, ...]
    counts: TermCounts
    shift: float
    mass_stability: StabilityBound
    gauges: dict[str, TransientOutput]
    unshifted_stability: StabilityBound | None = None
    rational_krylov: RationalKrylov | None = None

    @property
    def latent_dim(self) -> int:
        """The size of the basis."""
        return self.blocks.system.size

    @property
    def rigorous(self) -> bool:
        """Whether a finite bound is more than an estimate."""
        return super().rigorous and self.mass_stability.rigorous

    @cached_property
    def without_shortcut(self) -> "TransientSurrogate":
        """The same, which makes its steps in the whole space."""
        return replace(self, rational_krylov=None) if self.rational_krylov else self

    def thetas(self, row: np.ndarray) -> TransientThetas:
        """Those at the parameter values ``row`` (S,)."""
        return self.counts.split_thetas(
            self.blocks.thetas.evaluate_finite(row[None], self.blocks.box.names)[0]
        )

    def stability(self, row: np.ndarray, steps: int) -> tuple[float, float]:
        """The shift s that gives the least bound after so many ``steps`` at ``row`` (S,), and the
        coercivity bound of a + s m. That is zero if none is known."""
        horizon, coercivity = steps * self.clock.dt, self.blocks.stability
        shifts = [0.0, min(1 / horizon, self.shift), self.shift][: 3 if self.shift else 1]
        if not self.mass_stability(row[None])[0] > 0:
            return 0.0, 0.0
        if len(coercivity.stated) and not self.blocks.box.contains(row[None])[0]:
            coercivity = replace(coercivity, stated=Program.of([]))
        bounds = coercivity(np.array([[*row.tolist(), shift] for shift in shifts])).tolist()
        if self.unshifted_stability:
            bounds[0] = max(bounds[0], float(self.unshifted_stability(row[None])[0]))
        pairs = [(shift, bound if bound > 0 else 0.0) for shift, bound in zip(shifts, bounds)]
        return max(pairs, key=lambda pair: pair[1] * math.exp(-pair[0] * horizon))

    def _table(self, rows: np.ndarray, sign: float = -1.0) -> TermTable:
        system, counts = self.blocks.system, self.counts
        lifts = rows[counts.loads : system.load_count].reshape(
            system.term_count, counts.extensions, rows.shape[1]
        )
        terms = np.concatenate([system.operator_rows(rows), sign * lifts], axis=1)
        return TermTable(rows[: counts.loads], *np.split(terms, [counts.operator]))

    @cached_property
    def galerkin(self) -> TermTable:
        """The generators tested on the basis."""
        return self._table(self.blocks.system.galerkin)

    @cached_property
    def factor(self) -> TermTable:
        """Their coordinates in a frame in which those of the mass are the first few."""
        factor = self.blocks.system.residual_factor
        first = self._table(factor).mass.reshape(-1, factor.shape[1])
        triangle = np.linalg.qr(np.vstack([first, factor]).T, mode="r")
        table = self._table(np.ascontiguousarray(triangle[:, len(first) :].T))
        mass = triangle[: len(first), : len(first)].T.reshape(*table.mass.shape[:2], -1)
        return table._replace(mass=np.ascontiguousarray(mass))

    @cached_property
    def margins(self) -> TermTable:
        """Each generator's defect, and its norm."""
        system = self.blocks.system
        lengths = np.linalg.norm(system.residual_factor, axis=1) + system.defects
        return self._table(np.column_stack([system.defects, lengths]), 1.0)
