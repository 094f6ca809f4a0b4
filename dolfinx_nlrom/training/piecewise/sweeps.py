"""Training the basis of one chart on the residual.

The POD of a cell minimises the error of the best approximation, but a chart is judged by the dual
norm of its Galerkin solution's residual. So the first n modes V are tilted towards the others U:

    u = (V + U X) c.

This is the paper's manifold with the features ``h(c) = c``, and a sweep makes the lifting update of
its Algorithm 1, from X = 0. The manifold is a linear space, so the latent solve is linear. Unlike
the paper's it tests on that space itself and not on V, since the chart solves that system online.

The sweeps lower the worst bound in a cell, which is what decides its size, and raise the mean. They
owe this to the greater weight on the worst samples: with equal weights they hardly improve the POD.
"""

from typing import NamedTuple

import numpy as np

from ..assessment import Assessment, assess
from ..manifold.algorithm1 import IterationMeasures
from ..manifold.lifting import Lifting
from ..manifold.lifting_update import LiftingUpdate, UpdateSettings, WeightedSamples
from .cell_pod import CellPod

# Latent coordinates are dropped from the update only if they are dependent to near rounding.
_FEATURE_CUTOFF = 1e-12
# What a sample's weight has besides its excess over the worst excess, so that none is ignored.
_BASE_EMPHASIS = 0.1
# Stands in for a worst excess of zero, by which nothing may be divided.
_TINY = 1e-300


class TrainedBasis(NamedTuple):
    """The space of one system in one chart.

    Attributes:
        basis: Its orthonormal basis in the system's whole basis, shape (K, n).
        excess: The largest ratio of a sample's bound to its limit. Up to 1, the basis passes.
        sweeps: The measures of each sweep, for the `History` of the model.
    """

    basis: np.ndarray
    excess: float
    sweeps: list[IterationMeasures]


def train_basis(pod: CellPod, max_size: int) -> TrainedBasis:
    """The smallest trained basis that meets the limits of ``pod``, or else one of ``max_size``.

    Where the POD with one mode fewer misses only narrowly, the sweeps may make that size pass.
    """
    reach = pod.cell_system.tuning.sweep_reach
    if 1 < pod.size <= max_size and pod.excess(pod.size - 1) < reach:
        smaller = _sweep(pod, pod.size - 1)
        if smaller.excess <= 1:
            return smaller
    return _sweep(pod, min(pod.size, max_size))


def _sweep(pod: CellPod, size: int) -> TrainedBasis:
    """Sweep from the first ``size`` modes of ``pod``, and return the basis of the least excess."""
    system, cell_system = pod.system, pod.cell_system
    samples, limits = cell_system.samples, cell_system.trained_limits
    sweep_count = cell_system.tuning.sweeps

    solutions = assess(system.leading(size), pod.extension_norms, samples)
    best_basis = np.eye(system.size, size)
    best_excess = float((solutions.bounds / limits).max())
    if size == system.size or not solutions.coordinates.any():  # There is nothing to train.
        idle_sweeps = [IterationMeasures(0.0, 0.0, 0.0)] * sweep_count
        return TrainedBasis(pod.modes @ best_basis, best_excess, idle_sweeps)

    update = _lifting_update(pod, solutions, best_excess)
    lifting = Lifting(np.zeros((system.size - size, size)), np.eye(size))
    latent = solutions.coordinates
    sweeps = []
    for _ in range(sweep_count):
        # Step 2: with each c fixed, solve for X. The features are the coordinates themselves.
        previous = lifting
        lifting = update(latent, latent, previous)

        # Step 1: solve in an orthonormal basis of V + U X.
        basis = np.linalg.qr(np.vstack([np.eye(size), lifting.matrix]))[0]
        solutions = assess(system.restrict(basis), pod.extension_norms.restrict(basis), samples)
        sweeps.append(_measure_sweep(previous, lifting, latent, solutions))
        latent = solutions.coordinates @ basis[:size].T

        excess = float((solutions.bounds / limits).max())
        if excess < best_excess:
            best_basis, best_excess = basis, excess
    return TrainedBasis(pod.modes @ best_basis, best_excess, sweeps)


def _lifting_update(pod: CellPod, solutions: Assessment, worst_excess: float) -> LiftingUpdate:
    """The update that lowers each sample's bound relative to its limit.

    Least squares lowers the mean. More weight on the samples whose ``solutions`` on the plain POD
    are worst moves it towards the maximum, which is ``worst_excess``.
    """
    samples, limits = pod.cell_system.samples, pod.cell_system.trained_limits
    tuning = pod.cell_system.tuning
    excess_per_residual = 1 / (solutions.norms * samples.stability * limits)
    emphasis = _BASE_EMPHASIS + solutions.bounds / limits / max(worst_excess, _TINY)
    weights = excess_per_residual**2 * emphasis**2 / len(samples)
    settings = UpdateSettings(
        features=lambda latent: latent,
        feature_cutoff=_FEATURE_CUTOFF,
        cg_rtol=tuning.sweep_cg_rtol,
        max_cg_iterations=tuning.sweep_max_cg_iterations,
    )
    size = solutions.coordinates.shape[1]
    return LiftingUpdate(pod.system, size, WeightedSamples(samples.thetas, weights), settings)


def _measure_sweep(
    previous: Lifting, lifting: Lifting, latent: np.ndarray, solutions: Assessment
) -> IterationMeasures:
    """The measures of a sweep that changed the lifting at ``latent``, and gave ``solutions``."""
    step = lifting.matrix - previous.matrix
    return IterationMeasures(
        objective=float(np.mean(solutions.bounds**2)),
        change=(np.linalg.norm(latent @ step.T, axis=1) / solutions.norms).max(),
        frobenius_change=float(np.linalg.norm(step) / (np.linalg.norm(lifting.matrix) or 1)),
    )
