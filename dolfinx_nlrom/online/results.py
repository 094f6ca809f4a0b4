"""What a query and a training run return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .model import Model


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to a query. Everything has a leading batch axis if the query had one.

    Attributes:
        latent: The latent coordinates, shape (latent_dim,).
        error_bound: A bound on the distance to the full-order solution, in the norm of the
            problem's inner product. Infinite where no positive coercivity bound is known.
        relative_error_bound: A bound on that distance over the full-order solution's norm.
            Infinite where ``error_bound`` exceeds the reduced solution's norm.
        converged: Whether the latent equation was solved. The bounds hold either way.
        certified: Whether the bounds are finite and rigorous, and not estimates.
        outputs: The value of each output, by name.
        output_bounds: A bound on the absolute error of each output, by name.
    """

    latent: np.ndarray
    error_bound: Any
    relative_error_bound: Any
    converged: Any
    certified: Any
    outputs: Mapping[str, Any]
    output_bounds: Mapping[str, Any]
    _model: "Model" = field(repr=False)
    _values: np.ndarray = field(repr=False)
    _points: np.ndarray = field(repr=False)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The solution less its Dirichlet lift, in the basis, shape (lifting_dim,)."""
        coefficients = self._points @ self._model._embedding.T
        return coefficients if self.latent.ndim == 2 else coefficients[0]

    @cached_property
    def output_gradients(self) -> Mapping[str, np.ndarray]:
        """The gradient of each output with respect to the parameters, shape (S,), by name."""
        gradients = self._model._gradients(self._values, self._points)
        return gradients if self.latent.ndim == 2 else {k: g[0] for k, g in gradients.items()}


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
