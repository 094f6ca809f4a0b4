"""Algorithm 1 of Silva, Ragusa, Guo and Geelen, which finds the lifting X without snapshots.

The solution is sought on the manifold ``u = V c + U X h(c)`` (14). For parameter samples mu_k with
weights w_k, the lifting should solve (20):

    minimise    sum_k w_k |f_k - A_k (V c_k + U X h(c_k))|^2    in the dual norm, over X,
    subject to  V^T A_k (V c_k + U X h(c_k)) = V^T f_k          for every k.

With ``w_k = omega_k / alpha(mu_k)^2``, for quadrature weights omega and the coercivity alpha, the
sum bounds the mean squared error (18). The algorithm solves in turn for the c_k and for X.

`identify_lifting` is its loop. Before that loop the paper computes the blocks (26) and (28).
`project` has done so here, and they are in the `ReducedSystem`.
tests/training/manifold/test_paper_formulas.py holds those blocks, and one iteration, against the
paper's formulas in dense matrices.

When it runs:

- `train` runs it until it converges, unless ``chart_rtol`` asks for charts.
- `reduce` with ``latent_dim`` or ``features`` runs a few iterations from a fit to reduced
  solutions, and judges the result by its error bound: see dimension_search.py.
- The default `reduce` does not run it. It makes charts, or one linear space if that is faster. The
  sweeps that train a chart use this algorithm's `LiftingUpdate` in a loop of their own, which is in
  piecewise/sweeps.py.

We depart from the paper in these ways:

- The start. The paper takes X = 0, as ``train(start="zero")`` does. Ours needs fewer iterations.
  `train` fits X to the solutions in which the lifted coefficients are free, and `reduce` fits it to
  those of the linear model. With the Galerkin equation, `settle` then makes some updates of X that
  count in neither the history nor ``max_iterations``: see start.py.
- The latent equation. The paper has the Galerkin equation (21). We also offer the c_k of least
  residual. Both steps then lower the same objective, so it cannot rise.
- The blocks. In place of S, P and q (28) we hold a factor of which they are products, so that the
  norm of a residual is a sum of squares and does not cancel.
- The update. It solves the paper's normal equations (33), but for whitened features, of which
  nearly dependent combinations are dropped, and only to a tolerance: see lifting_update.py.
- The end. The paper iterates until (23) holds, and returns the last X. With the Galerkin equation
  the iteration can wander, so we also stop when the change no longer falls, or at a limit, and
  return the iterate that changed least.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.progress import Progress, logger, progress_bar
from ...online.history import History
from ...online.manifold.latent_equation import Manifold
from ...online.manifold.manifold_surrogate import ManifoldSurrogate
from ...online.reduced_problem import ReducedProblem
from ...online.reduced_system import ReducedSystem
from ..tuning import ManifoldTuning
from .folding import fold_into_surrogate, manifold_of
from .lifting import Lifting, ManifoldIterate, feature_values, largest_relative_norm
from .lifting_update import LiftingUpdate, UpdateSettings, WeightedSamples
from .start import settle


@dataclass(frozen=True, kw_only=True)
class IterationSettings:
    """The choices for one run of Algorithm 1.

    Attributes:
        equation: The latent equation of step 1, ``"galerkin"`` or ``"least_residual"``.
        update: The feature map, and the other choices of step 2.
        tol: Step 3 stops when an update changes no sample's reconstruction by more than this
            share of its norm.
        max_iterations: The most iterations.
        tuning: The constants that no user chooses.
    """

    equation: str
    update: UpdateSettings
    tol: float
    max_iterations: int
    tuning: ManifoldTuning


def identify_lifting(
    system: ReducedSystem,
    samples: WeightedSamples,
    start: ManifoldIterate,
    settings: IterationSettings,
) -> tuple[ManifoldIterate, History]:
    """Run Algorithm 1 of the paper, and return its best iterate and its history.

    Two bases meet here. A ``lifting`` maps into the whole basis, as the paper's X does. What is
    called ``folded`` is in the smaller basis of the manifold's own span, which changes with X: see
    folding.py. Both are orthonormal and start with V, so they share latent coordinates and norms.

    Args:
        system: The reduced system on the whole basis.
        samples: The thetas and the weight of each sample.
        start: The lifting X_0, and a guess of each sample's latent coordinates.
        settings: The latent equation, the feature map and when to stop.
    """
    features = settings.update.features
    update = LiftingUpdate(system, start.latent_dim, samples, settings.update)
    if settings.equation == "galerkin" and not start.lifting.is_zero:
        start = settle(update, start, settings.tol, settings.tuning)
    lifting, latent = start
    folded_manifold = manifold_of(system, features, lifting, settings.equation)

    with progress_bar("training") as bar:
        monitor = _ConvergenceMonitor(start, settings, bar)
        while not monitor.is_finished:
            # Step 1, the latent update (21): with X fixed, solve for each c_k. A solve that has not
            # converged is used all the same. Step 2 is defined for any c_k, and the model's bounds
            # come from the residual of each query.
            folded_points, _ = folded_manifold.solve(samples.thetas, starts=latent)
            latent = folded_points[:, : folded_manifold.latent_dim]

            # Step 2, the lifting update (22): with each c_k fixed, solve for X.
            h = feature_values(features, latent)
            previous = lifting
            lifting = update(latent, h, previous)
            folded_manifold = manifold_of(system, features, lifting, settings.equation)

            # Step 3, the convergence check (23): how far has that moved the reconstructions?
            folded_points = np.hstack([latent, h @ folded_manifold.lifting.T])
            measures = IterationMeasures(
                objective=_objective(update, folded_manifold, folded_points),
                change=largest_relative_norm(lifting(h) - previous(h), folded_points),
                frobenius_change=_frobenius_change(previous, lifting),
            )
            monitor.record(ManifoldIterate(lifting, latent), measures)

    return monitor.best, monitor.history()


def train_manifold(
    blocks: ReducedProblem,
    samples: WeightedSamples,
    start: ManifoldIterate,
    settings: IterationSettings,
) -> ManifoldSurrogate:
    """Train a manifold in the basis of ``blocks`` by Algorithm 1, and return it as a model."""
    iterate, history = identify_lifting(blocks.system, samples, start, settings)
    return fold_into_surrogate(
        blocks,
        iterate,
        samples.thetas,
        features=settings.update.features,
        equation=settings.equation,
        history=history,
        tuning=settings.tuning,
    )


class IterationMeasures(NamedTuple):
    """The entries of a `History` for one iteration."""

    objective: float
    change: float
    frobenius_change: float


def _objective(update: LiftingUpdate, manifold: Manifold, points: np.ndarray) -> float:
    """The objective (20) at the samples' ``points`` (n, K) of ``manifold``, with its penalty."""
    thetas, weights = update.samples
    squared_residuals = np.sum(manifold.system.residual(thetas, points) ** 2, axis=1)
    penalty = update.settings.regularization * np.sum(manifold.lifting**2)
    return weights @ squared_residuals + penalty


def _frobenius_change(previous: Lifting, lifting: Lifting) -> float:
    """The Frobenius norm of the change of X, relative to that of the new X."""
    difference = lifting.matrix - previous.matrix
    return largest_relative_norm(difference.ravel(), lifting.matrix.ravel())


class _ConvergenceMonitor:
    """Records the iterations, keeps the best iterate, and says when to stop.

    Attributes:
        best: With the Galerkin equation, the iterate that its update changed least. With the
            least-residual equation the last one, since each is better than the one before.
    """

    def __init__(self, start: ManifoldIterate, settings: IterationSettings, bar: Progress) -> None:
        self.best = start
        self._settings = settings
        self._bar = bar
        self._measures: list[IterationMeasures] = []
        self._best_change = np.inf
        self._best_iteration = 0
        self._is_converged = False
        self._has_objective_risen = False

    @property
    def is_finished(self) -> bool:
        """Whether the iteration has converged, has stalled or has reached its limit."""
        iterations = len(self._measures)
        return (
            self._is_converged
            or self._has_objective_risen
            or iterations >= self._best_iteration + self._settings.tuning.patience
            or iterations >= self._settings.max_iterations
        )

    def record(self, iterate: ManifoldIterate, measures: IterationMeasures) -> None:
        """Take note of the ``iterate`` that one iteration has made."""
        self._is_converged = measures.change <= self._settings.tol
        is_descent = self._settings.equation == "least_residual"
        if is_descent and self._measures and measures.objective > self._measures[-1].objective:
            # Only rounding or the cut-off of the features can do this. Keep the better lifting.
            self._has_objective_risen = True
            return

        self._measures.append(measures)
        iteration = len(self._measures)
        if is_descent or measures.change < self._best_change:
            self.best = iterate
            self._best_change = measures.change
            self._best_iteration = iteration

        objective, change, _ = measures
        logger.info("iteration %d: objective %.4e, change %.2e", iteration, objective, change)
        self._bar.set_postfix_str(f"change {change:.1e}", refresh=False)
        self._bar.update()

    def history(self) -> History:
        """The measures of all recorded iterations."""
        objectives, changes, frobenius_changes = np.array(self._measures).T.copy()
        return History(
            objective=objectives,
            change=changes,
            frobenius_change=frobenius_changes,
            converged=self._is_converged,
        )
