"""A space grown from preconditioned residuals, with a few factorisations."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common import checks
from ...common.progress import logger, progress_bar
from ...online.extension_norms import ExtensionNorms
from ...online.reduced_system import ReducedSystem
from ...parameters import sampling
from ...parameters.queries import Values
from ...training import enrichment
from ...training.samples import Samples
from ..affine.equations import Equation
from ..discrete.matrix import linear_combination
from ..discrete.parallel import agreed, on_root, require_same
from ..problems.discretisation import Discretisation
from ..solvers.choice import LinearSolver
from ..solvers.orthogonal import OrthonormalSet, combine_columns
from .basis import fix_signs
from .family import EquationFamily, ReducedSpace
from .obstacles import measured_obstacle
from .projection.low_rank import project_low_rank
from .projection.projector import Projector, project_equation
from .projection.sketch import PROBE_COUNT, Sketch


class _Default(int):
    """One that can be told from the same number given by the user."""


MAX_SIZE = _Default(600)
# The size at which the final one can first be told.
_FIRST_FORECAST = 25
# Each round looks at this many of the samples, which are chosen anew from all after so many rounds.
_ACTIVE, _ROUNDS_A_CHECK = 192, 5
# Beyond this many generators, a sketch and one final projection cost less than an exact frame.
_LARGEST_FRAME = 180
# With many generators, that projection drops up to this share of the tolerance. Charts could not
# afford it, since they mix the generators, but they seldom pay there.
_DROPPED = 0.5
# Another preconditioner is added if these rounds did not lower the bound by this factor.
_SLOW_ROUNDS, _SLOW_FACTOR = 4, 10.0


def growth_arguments(
    discrete: Discretisation, rtol: float, samples: int | Values | None, max_size: int, seed: int
) -> tuple[np.ndarray, np.random.Generator]:
    """Check the arguments of `residual_basis`, and return the samples and their generator."""
    with agreed(discrete.comm):
        checks.require_positive("rtol", rtol)
        checks.require_integer("max_size", max_size)
        rng = np.random.default_rng(checks.require_integer("seed", seed, 0))
        values = sampling.parse_or_draw(discrete.box, samples, rng)
    require_same(discrete.comm, rtol=rtol, max_size=max_size, seed=seed, samples=values)
    return values, rng


@dataclass(frozen=True)
class _Preconditioner:
    """The inverse of the operator with ``thetas``. No solver means that representers hold it."""

    thetas: np.ndarray
    solver: LinearSolver | None


class _Check(NamedTuple):
    """A ``system`` with its ``boundary``, and the ``samples`` that tell what limits its bound."""

    system: ReducedSystem
    boundary: ExtensionNorms
    samples: Samples


class Growth:
    """A space for one ``equation`` of ``family``. All methods are collective.

    Args:
        family: The equations.
        equation: The one to serve.
        values: The first samples, shape (n, S).
        max_size: The most vectors to grow.
        anchor: Where to factor the operator first. The first vector is the solution there.
        too_large: Says whether to give up on a space that is expected to reach a given size.

    Attributes:
        samples: The samples that the space has to serve.
        state: The linear model at each of them, from the first space that passed it or the last.
        system: The system on the space so far, in the order of growth.
        reached: The largest relative bound at the last fresh parameters of `certified`.
        exhausted: Whether the space can grow no further, or has given up.
        expected_size: Where the bound's recent fall would lead, if it has given up. Else zero.
    """

    def __init__(
        self,
        family: EquationFamily,
        equation: Equation,
        values: np.ndarray,
        max_size: int,
        anchor: np.ndarray,
        too_large: Callable[[float], bool] = lambda _: False,
    ) -> None:
        self.family, self.equation, self.product = family, equation, family.product
        self.comm, self.max_size = self.product.comm, min(max_size, self.product.dofs.size)
        self.samples, self.expected_size, self.too_large = (
            family.samples(equation, values),
            0.0,
            too_large,
        )
        self._course: list[tuple[int, float]] = []  # The size and the bound of each round.
        self.reached = math.inf
        self._last_check: _Check | None = None
        self._basis = OrthonormalSet(self.product)
        self._projector: Projector | Sketch
        if family.has_probes:
            self._projector = Sketch(self.product, equation, self._basis, family.probes)
        else:
            self._projector = Projector(self.product, equation, precise=family.precise)
        self._preconditioners: list[_Preconditioner] = []
        self._precondition_at(anchor)
        self._start()
        self.state = self.assess(self.samples)

    @property
    def factorizations(self) -> int:
        """How many operators serve as preconditioners."""
        return len(self._preconditioners)

    def _precondition_at(self, row: np.ndarray) -> None:
        thetas = self.equation.thetas(row[None])[0, : len(self.equation.matrices)]
        matrix = linear_combination(thetas, self.equation.matrices)
        solver = None
        if not self.equation.anchor_norm and matrix.multiple_of(self.product.matrix) is None:
            solver = self.product.solvers(matrix, not self.equation.least_squares)
        self._preconditioners.append(_Preconditioner(thetas, solver))

    def _start(self) -> None:
        """The first vectors answer the leading loads. A problem with no load gets any vector."""
        system = self._projector.system()
        loads = self.samples.thetas[:, system.term_count : system.term_count + system.load_count]
        if (loads @ system.residual_factor).any():
            found = on_root(
                self.comm, lambda: enrichment.directions(system, loads, np.ones(len(loads)), 0, 8)
            )
            self._extend(self._projector.preconditioned(found, self._preconditioners[0].solver))
        else:
            self._extend(self.product.dofs.noise(1))

    def _extend(self, vectors: np.ndarray) -> None:
        before, family = self._basis.size, self.family
        vectors = vectors[:, : self.max_size - before]
        self._basis.add(vectors, 1e-8 * self.product.norms(vectors))
        large = self._basis.size * len(self.equation.matrices) > _LARGEST_FRAME
        if large and isinstance(self._projector, Projector) and family.can_sketch:
            self._projector = Sketch(self.product, self.equation, self._basis, family.probes)
        elif isinstance(self._projector, Sketch):
            self._projector.extend(self._basis.vectors[:, before:])
        else:
            # No solution has more of the new vectors in it than the bound that they improve on.
            share = np.clip(self._course[-1][1], 1e-4, 1) if self._course else 1
            self._projector.extend(self._basis.vectors[:, before:], family.allowed / share)
        self.system = self._projector.system()
        self.boundary = self._boundary_of(self._basis.vectors)
        self.exhausted = self._basis.size in (before, self.max_size)

    def _boundary_of(self, vectors: np.ndarray) -> ExtensionNorms:
        return self.family.yardstick(self.equation.extension_norms_on(self.product, vectors))

    def assess(self, samples: Samples) -> enrichment.Assessment:
        """The linear model at ``samples``."""
        return on_root(self.comm, lambda: enrichment.assess(self.system, self.boundary, samples))

    def grow(self, tol: float) -> enrichment.Assessment:
        """Add vectors until the relative bound is under ``tol``, or cannot be lowered.

        Returns the state at all the samples.
        """
        tol = tol / (1 + tol)
        worst: list[float] = []
        with progress_bar("growing the space", rank=self.comm.rank) as bar:
            while True:
                self._update_state(tol)
                if self.exhausted or not self.state.can_improve(tol).any():
                    return self.state
                rows = _spread_out(self.state, tol)
                active, found = self.samples[rows], self.state[rows]
                for _ in range(_ROUNDS_A_CHECK):
                    self._round(active, found, tol, worst)
                    bar.set_postfix_str(f"bound {worst[-1]:.1e}", refresh=False)
                    bar.update()
                    active = active[found.can_improve(tol)]
                    found = self.assess(active)
                    if self.exhausted or not found.can_improve(tol).any():
                        break

    def _update_state(self, tol: float) -> None:
        """Solve again where the bound was above ``tol``. Other samples keep their solutions."""
        old, size = self.state, self._basis.size
        rows = np.flatnonzero((old.bounds > tol) & (old.coordinates.shape[1] < size))
        self.state = old.widened(size)
        if len(rows):
            self.state[rows] = self.assess(self.samples[rows])

    def _round(
        self, samples: Samples, found: enrichment.Assessment, tol: float, worst: list[float]
    ) -> None:
        """Add some vectors. ``worst`` has each round's bound since the last factorisation."""
        bounds = np.where(found.can_improve(tol), found.bounds, 0)
        worst.append(bounds.max())
        logger.info("space: %d vectors, bound %.2e", self._basis.size, worst[-1])
        self._course.append((self._basis.size, worst[-1]))
        if self._gives_up(tol):
            return
        slow = len(worst) > _SLOW_ROUNDS and worst[-1] * _SLOW_FACTOR > worst[-1 - _SLOW_ROUNDS]
        most = 1 if self.equation.anchor_norm else 6 if self.product.solvers.is_direct else 3
        if slow and len(self._preconditioners) < most:
            self._precondition_at(samples.values[bounds.argmax()])
            del worst[:-1]
        plan = on_root(self.comm, lambda: self._plan(samples, found, tol))
        new = [
            self._projector.preconditioned(w, self._preconditioners[j].solver).T for j, w in plan
        ]
        self._extend(np.vstack(new).T)

    def _gives_up(self, tol: float) -> bool:
        """Whether the bound, falling as it did over the last half of the space, is too slow."""
        size, bound = self._course[-1]
        if size < _FIRST_FORECAST:
            return False
        before, higher = next(
            pair for pair in [*self._course[-2::-1], (0, 1.0)] if 2 * pair[0] <= size
        )
        rate = max(math.log(higher / bound), 1e-3) / (size - before)
        if self.too_large(expected := size + math.log(bound / tol) / rate):
            self.expected_size, self.exhausted = expected, True
        return self.exhausted

    def _plan(
        self, samples: Samples, found: enrichment.Assessment, tol: float
    ) -> list[tuple[int, np.ndarray]]:
        """For each preconditioner, the directions of the samples whose operator is nearest."""
        rows = np.flatnonzero(found.can_improve(tol))
        thetas, bounds = samples.thetas[rows], found.bounds[rows]
        weights = self.system.residual_weights(thetas, found.coordinates[rows])
        own = self.equation.thetas(samples.values[rows])[:, : len(self.equation.matrices)]
        nearest = np.argmin([_contrast(own, p.thetas) for p in self._preconditioners], axis=0)
        most = int(np.clip(self._basis.size // 4, 4, PROBE_COUNT // 2))
        return [
            (
                j,
                enrichment.directions(
                    self.system, weights[nearest == j], bounds[nearest == j], tol, most
                ),
            )
            for j in np.unique(nearest)
            if bounds[nearest == j].max() >= 0.1 * min(bounds.max(), 1)
        ]

    def _compressed(self, tol: float, least: int) -> enrichment.Compressed:
        arguments = self.system, self.boundary, self.samples, self.state, tol / (1 + tol), least
        return on_root(self.comm, lambda: enrichment.compressed(*arguments))

    def ordered(self, tol: float, least: int = 1) -> ReducedSpace:
        """The leading POD modes that meet ``tol`` at the samples, but at least ``least``."""
        return self._space(self._compressed(tol, least), tol)

    def _space(self, found: enrichment.Compressed, tol: float) -> ReducedSpace:
        vectors = combine_columns(self._basis.vectors, found.modes)
        signs = fix_signs(self.product, vectors)
        vectors *= signs
        many = len(found.system.defects) > enrichment.MANY_RESIDUAL_TERMS
        if isinstance(self._projector, Sketch) and many:
            allowed = on_root(self.comm, lambda: self._allowed(found, tol))
            system = project_low_rank(self.product, self.equation, vectors, allowed)
        elif isinstance(self._projector, Sketch):
            system = project_equation(
                self.product, self.equation, vectors, accuracy=self.family.accuracy
            )
        else:
            system = on_root(self.comm, lambda: self.system.restrict(found.modes * signs))
        logger.info("space: %d vectors from %d factorisations", system.size, self.factorizations)
        return ReducedSpace(vectors, system, found.singular, self.factorizations)

    def _allowed(self, found: enrichment.Compressed, tol: float) -> np.ndarray:
        """What each generator may miss, so that all add little to ``tol`` at any sample.

        Defects enter the bound of a linear output at first order, where it should be near tol^2.
        """
        state, samples = self.state, self.samples
        coordinates = state.coordinates @ found.modes / (samples.stability * state.norms)[:, None]
        thetas, terms = abs(samples.thetas), found.system.term_count
        loads = thetas[:, terms : terms + found.system.load_count].T / (
            samples.stability * state.norms
        )
        peaks = [loads.max(axis=1), *(abs(t * coordinates.T).max(axis=1) for t in thetas.T[:terms])]
        budget = _DROPPED * tol * (min(20 * tol, 1) if self.family.duals else 1)
        return budget / len(found.system.defects) / (np.concatenate(peaks) + 1e-100)

    def _joined_by(
        self, system: ReducedSystem, boundary: ExtensionNorms, values: np.ndarray, tol: float
    ) -> bool:
        """Check ``system`` at fresh ``values``. If any fail ``tol``, the worst join the samples."""
        fresh = self.family.samples(self.equation, values)
        found = on_root(self.comm, lambda: enrichment.assess(system, boundary, fresh))
        self.reached = float(found.relative.max())
        self._last_check = _Check(system, boundary, _telling(fresh, found))
        if not found.can_improve(tol).any():
            return False
        worst = fresh[np.argsort(-found.bounds)[: len(fresh) // 8]]
        self.samples, self.state = self.samples + worst, self.state + self.assess(worst)
        return True

    def certified(
        self,
        rtol: float,
        draw: Callable[[], np.ndarray],
        share: float,
        least: int = 1,
        leeway: float = 1.4,
    ) -> ReducedSpace:
        """Grow and compress for ``share`` times ``rtol``, until fresh parameters from ``draw`` come
        within ``leeway`` times that. A sketched space is then projected, and checked again."""
        tol, projections = share * rtol, 0
        for attempt in itertools.count():
            self.grow(tol / 2)
            if self.expected_size:
                return ReducedSpace(self._basis.vectors, self.system)
            # A costly space that keeps failing gets more vectors than its samples need.
            costly = len(self.system.defects) > enrichment.MANY_RESIDUAL_TERMS
            aim = tol * max(0.7 ** max(attempt - 2, 0), 0.6) if costly else tol
            found, last = self._compressed(aim, least), attempt >= (2 if self.exhausted else 20)
            if self._joined_by(found.system, found.boundary, draw(), leeway * tol) and not last:
                continue
            space, projections = self._space(found, tol), projections + 1
            if not isinstance(self._projector, Sketch):
                break
            boundary = self._boundary_of(space.vectors)
            if (
                not self._joined_by(space.system, boundary, draw(), (leeway + 0.3) * tol)
                or last
                or projections > 2
            ):
                break
            tol *= 0.85
        return space

    def release(self) -> None:
        """Free the preconditioners."""
        for preconditioner in self._preconditioners:
            if preconditioner.solver is not None:
                preconditioner.solver.release()

    def obstacle(self, rtol: float) -> str | None:
        """What is shown to keep the bound above ``rtol``, with the cure. None if nothing is."""
        checked = self._last_check
        if checked is None:
            checked = _Check(self.system, self.boundary, _telling(self.samples, self.state))
        cause = on_root(self.comm, lambda: measured_obstacle(self.family, *checked, rtol))
        if cause is None and self.max_size <= self._basis.size < self.product.dofs.size:
            return f"The space is at max_size = {self.max_size}: raise that, or rtol."
        return cause


def _telling(samples: Samples, state: enrichment.Assessment) -> Samples:
    """The sample with the largest bound, and those with the least and the largest stability."""
    stability = samples.stability
    return samples[np.array([state.relative.argmax(), stability.argmin(), stability.argmax()])]


def _spread_out(found: enrichment.Assessment, tol: float) -> np.ndarray:
    """The worst open samples, and as many again from all over the rest."""
    rows = np.flatnonzero(found.can_improve(tol))
    rows = rows[np.argsort(-found.bounds[rows], kind="stable")]
    half = _ACTIVE // (4 if np.iscomplexobj(found.coordinates) else 2)
    rest = np.sort(rows[half:])
    return np.sort(np.concatenate([rows[:half], rest[:: len(rest) // half + 1]]))


def _contrast(thetas: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """How far from proportional each row of ``thetas`` is to ``anchor``, on a log scale."""
    floor = 1e-3 * abs(thetas).max(axis=0) * (thetas.min(axis=0) <= 0) + 1e-300
    logs = np.log(abs(thetas) + floor) - np.log(abs(anchor) + floor)
    flipped = (thetas * anchor < 0).sum(axis=1)
    return np.ptp(logs, axis=1) + 3 * flipped
