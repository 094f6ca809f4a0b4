"""The course of a training run."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class History:
    """The course of training: each array has an entry for each iteration.

    Attributes:
        objective: The weighted sum of squared residual norms, with the Tikhonov term.
        change: The largest relative change that the lifting update made to a reconstruction.
            Training stops when it reaches ``tol``.
        frobenius_change: The relative change of the lifting matrix in the Frobenius norm.
        converged: Whether training stopped by that rule, or had nothing to iterate.
    """

    objective: np.ndarray = field(default_factory=lambda: np.empty(0))
    change: np.ndarray = field(default_factory=lambda: np.empty(0))
    frobenius_change: np.ndarray = field(default_factory=lambda: np.empty(0))
    converged: bool = True

    def __len__(self) -> int:
        return len(self.objective)
