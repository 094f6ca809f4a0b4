"""One chart: the smallest space that serves a cell, and its lifting trained on the residual."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...common.svd import thin_svd
from ...online.extension_norms import ExtensionNorms
from ...online.piecewise.atlas import Chart
from ...online.reduced_problem import ReducedProblem, restrict
from ...online.reduced_system import ReducedSystem
from .. import enrichment
from ..manifold.lifting import Lifting
from ..manifold.lifting_update import LiftingUpdate
from ..samples import Samples, without_rare_zeros

SWEEPS = 2
# A chart must meet these shares of rtol at its own samples, and at fresh ones.
_TRAINED, _FRESH = 0.55, 0.7
# Where the patch itself is near rtol, they are shares of this many times its bound.
_WORSE = 2
# A sweep lowers the worst bound by up to this factor, so a space that misses by less is tried.
_WITHIN_REACH = 1.7


class Sweep(NamedTuple):
    """The entries of `History` for one sweep on one chart."""

    objective: float
    change: float
    frobenius_change: float


@dataclass(frozen=True, eq=False)
class Local:
    """One system of a patch, seen from a cell.

    Attributes:
        system: The system in the patch's basis.
        lifts: Its lifts.
        samples: Samples in the cell.
        found: The patch's solutions there.
        rtol: The relative bound to meet.
    """

    system: ReducedSystem
    lifts: ExtensionNorms
    samples: Samples
    found: enrichment.Assessment
    rtol: float

    def limits(self, share: float) -> np.ndarray:
        """The bound that a chart is allowed at each sample."""
        return np.maximum(self.rtol / (1 + self.rtol), _WORSE * self.found.bounds) * share

    def excess(self, basis: np.ndarray, share: float) -> float:
        """The largest ratio of the bound on ``basis`` (K, n) to its limit."""
        small = enrichment.assess(
            self.system.restrict(basis), self.lifts.restrict(basis), self.samples
        )
        return float((small.bounds / self.limits(share)).max())

    def weighted(self) -> np.ndarray:
        """The solutions (m, K), scaled so that an error in any row counts alike in its bound."""
        sizes = np.linalg.norm(self.system.operator_rows(self.system.residual_factor), axis=(1, 2))
        continuity = abs(self.samples.thetas[:, : self.system.term_count]) @ sizes
        weights = continuity / self.samples.stability / self.found.norms / self.limits(_TRAINED)
        return self.found.coordinates * weights[:, None]

    def joined(self, other: "Local") -> "Local":
        """With the samples of ``other`` too."""
        return replace(self, samples=self.samples + other.samples, found=self.found + other.found)


def localised(blocks: ReducedProblem, values: np.ndarray, rtol: float) -> list[Local]:
    """Each system of ``blocks`` at ``values``. A dual one only has to stay near ``rtol``."""
    values = without_rare_zeros(blocks.stability, values)
    primal = Samples.at(blocks.box, blocks.thetas, blocks.stability, values)
    primal.require_stable(blocks.box, "Narrow the parameter ranges, or state `coercivity`.")
    parts = [(blocks.system, blocks.extension_norms, primal, rtol)]
    for output in blocks.duals.values():
        samples = replace(primal, thetas=output.thetas.evaluate_finite(values, blocks.box.names))
        parts.append((output.dual, ExtensionNorms.none(output.dual.size), samples, rtol / _TRAINED))
    return [
        Local(s, lifts, at, enrichment.assess(s, lifts, at), tol) for s, lifts, at, tol in parts
    ]


class Fit:
    """The POD of the solutions in a cell, and how many of its ``modes`` (K, k) meet the limits.

    The first ``size`` modes are the paper's V for this cell, and the others its U.
    """

    def __init__(self, local: Local, guess: int) -> None:
        self.local, whole = local, local.system.size
        weighted = np.vstack(
            [local.weighted(), np.zeros((max(whole - len(local.samples), 0), whole))]
        )
        modes = thin_svd(weighted)[2].T
        self._limits = local.limits(_TRAINED)
        for count in dict.fromkeys([min(guess + guess // 2 + 2, whole), whole]):
            self.modes = modes[:, :count]
            self._system, self._lifts = (
                local.system.restrict(self.modes),
                local.lifts.restrict(self.modes),
            )
            self._excesses: dict[int, float] = {whole: 0.0}
            # The guess is nearly right, so step away from it with growing strides, and then bisect.
            low, high, size, stride = 0, count + 1, min(guess, count), 1
            while high - low > 1:
                low, high = (low, size) if self._excess(size) <= 1 else (size, high)
                size = (
                    high - stride
                    if not low
                    else low + stride
                    if high > count
                    else (low + high) // 2
                )
                size, stride = min(max(size, low + 1), high - 1), 2 * stride
            if high <= count:
                break
        self.size = high

    def _excess(self, size: int) -> float:
        if size not in self._excesses:
            found = enrichment.assess(self._system.leading(size), self._lifts, self.local.samples)
            self._excesses[size] = float((found.bounds / self._limits).max())
        return self._excesses[size]

    def trained(self, most: int) -> tuple[np.ndarray, list[Sweep]]:
        """An orthonormal basis (K, n <= ``most``) of u = (V + U X) c, and its sweeps."""
        size = min(self.size, most)
        if size == self.size > 1 and self._excess(size - 1) < _WITHIN_REACH:
            basis, excess, sweeps = self._swept(size - 1)
            if excess <= 1:
                return basis, sweeps
        return self._swept(size)[::2]

    def _swept(self, size: int) -> tuple[np.ndarray, float, list[Sweep]]:
        """The best iterate of the alternating scheme with the features h(c) = c, from X = 0."""
        system, samples, count = self._system, self.local.samples, self._system.size
        basis, found = (
            np.eye(count, size),
            enrichment.assess(system.leading(size), self._lifts, samples),
        )
        best, sweeps = (float((found.bounds / self._limits).max()), basis), []
        if size == count or not found.coordinates.any():
            return self.modes @ basis, best[0], [Sweep(0.0, 0.0, 0.0)] * SWEEPS
        # Least squares lowers the mean. More weight on the worst moves it towards the maximum.
        scales = 1 / (found.norms * samples.stability * self._limits)
        weights = scales**2 * (0.1 + found.bounds / self._limits / max(best[0], 1e-300)) ** 2
        update = LiftingUpdate(system, size, samples.thetas, weights / len(weights), 0.0)
        lifting, latent = Lifting(np.zeros((count - size, size)), np.eye(size)), found.coordinates
        for _ in range(SWEEPS):
            old, lifting = lifting, update(_itself, latent, latent, lifting, 1e-12, 3e-2)
            basis = np.linalg.qr(np.vstack([np.eye(size), lifting.matrix]))[0]
            found = enrichment.assess(system.restrict(basis), self._lifts.restrict(basis), samples)
            ratios, step = found.bounds / self._limits, lifting.matrix - old.matrix
            change = (np.linalg.norm(latent @ step.T, axis=1) / found.norms).max()
            frobenius = np.linalg.norm(step) / (np.linalg.norm(lifting.matrix) or 1)
            sweeps.append(Sweep(float(np.mean(found.bounds**2)), change, float(frobenius)))
            best = min(best, (float(ratios.max()), basis), key=lambda pair: pair[0])
            latent = found.coordinates @ basis[:size].T
        return self.modes @ best[1], best[0], sweeps


def _itself(latent: np.ndarray) -> np.ndarray:
    return latent


def passes(local: Local, basis: np.ndarray) -> bool:
    """Whether ``basis`` serves the fresh samples of ``local``."""
    return local.excess(basis, _FRESH) <= 1


def chart_of(blocks: ReducedProblem, bases: list[np.ndarray]) -> Chart:
    """The chart with a basis for each system of ``blocks``."""
    small = restrict(blocks, bases[0])
    duals = zip(small.duals.items(), bases[1:])
    outputs = small.outputs | {name: output.restrict_dual(basis) for (name, output), basis in duals}
    return Chart(
        replace(small, outputs=outputs, fields=None), bases[0], 0, np.zeros(small.system.size)
    )
