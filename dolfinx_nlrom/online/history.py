"""The record of a training run."""

from dataclasses import dataclass, field

import numpy as np


def _no_iterations() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class History:
    """The record of training. Each array has an entry for each iteration, and ``len`` counts them.

    What an iteration is depends on the kind of model:

    - A manifold has the iterations of Algorithm 1, as the attributes below describe them. `reduce`
      allows only a few and judges the result by its error bound, so ``converged`` can be false in a
      model that meets its tolerance.
    - Charts have a fixed number of sweeps. The ``objective`` is then the mean over the charts of
      the mean square of each sample's error bound over the norm of its reduced solution. A chart
      with nothing to train counts as zero. Both changes are the largest in any chart. No rule stops
      the sweeps, so ``converged`` is always true and says nothing of accuracy.
    - A linear model, a transient and the result of `fit_snapshots` have no iterations. Their arrays
      are empty, and ``converged`` is true.

    Attributes:
        objective: The weighted sum of squared residual norms, with the Tikhonov term.
        change: The largest relative change that the lifting update made to a reconstruction.
            Training stops when it reaches ``tol``.
        frobenius_change: The relative change of the lifting matrix in the Frobenius norm.
        converged: Whether training stopped by that rule, or had nothing to iterate.

    Example:
        This continues the example of `AffineProblem`.

        >>> blocks = nlrom.project(problem, nlrom.residual_basis(problem))
        >>> history = nlrom.train(blocks, 2, tol=0.1, equation="least_residual").history
        >>> print(history.converged, len(history) > 0, history.change[-1] <= 0.1)
        True True True
    """

    objective: np.ndarray = field(default_factory=_no_iterations)
    change: np.ndarray = field(default_factory=_no_iterations)
    frobenius_change: np.ndarray = field(default_factory=_no_iterations)
    converged: bool = True

    def __len__(self) -> int:
        return len(self.objective)
