"""An output of a transient, as a function of the state x = (z, c) of `term_tables`.

Letters in shapes: n states, K basis vectors, G extensions, S parameters, Q linear terms, P bilinear
terms, and m values of the output. m is one unless the output is an array of sensors.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..outputs import OutputKind, ReducedOutput
from .term_tables import state_prolongation, weighted_sum

# The thetas of an output that follow those of its terms: the last fields of `OutputThetas`.
SCALAR_THETAS = 4
# The share of the constant c that covers the rounding in the sum of its terms.
_CONSTANT_ROUNDING = 1e-13


class OutputThetas(NamedTuple):
    """The thetas of a `TransientOutput` at one parameter value, in the order of its program.

    Attributes:
        linear: The coefficients of the terms of l, shape (Q,).
        bilinear: The coefficients of the terms of b, shape (P,).
        constant: The constant c.
        constant_rounding: A bound on the rounding in the integrals that c is made of.
        linear_error: The interpolation error of l, for a field of unit norm.
        bilinear_error: The interpolation error of b, for a field of unit norm.
    """

    linear: np.ndarray
    bilinear: np.ndarray
    constant: np.ndarray
    constant_rounding: np.ndarray
    linear_error: np.ndarray
    bilinear_error: np.ndarray


@dataclass(frozen=True, eq=False)
class TransientOutput(ReducedOutput):
    """The output ``s(u) = b(u, u) + l(u) + c`` at each time, or an array of m linear outputs.

    It has no dual problem. For the reduced field u and its error e,

        |s(u + e) - s(u)| <= (|l|_* + 2 |b(u, .)|_*) |e| + |b| |e|^2.

    Attributes:
        thetas: The program of the `OutputThetas`.
        has_sensor_axis: Whether the output is an array of sensors, even if of one only.
        linear: The terms of l on each entry of the state, shape (Q, K + G, m).
        dual_norms: Bounds on the dual norms of those terms, shape (Q, m).
        linear_roundings: Bounds on the errors of the entries of ``linear``, in its shape.
        bilinear: The terms of b on the state, which are symmetric, shape (P, K + G, K + G).
        bilinear_norms: For each term of b, a bound on its norm, and then one on the dual norm of
            its action on each extension. Shape (P, 1 + G).
        bilinear_roundings: For each term of b a vector r, such that r_i r_j bounds the error of the
            entry (i, j) of ``bilinear``. Shape (P, K + G).
    """

    has_sensor_axis: bool
    linear: np.ndarray
    dual_norms: np.ndarray
    linear_roundings: np.ndarray
    bilinear: np.ndarray
    bilinear_norms: np.ndarray
    bilinear_roundings: np.ndarray

    @property
    def kind(self) -> OutputKind:
        """Whether the output is an array, or else a quadratic or a linear number."""
        if self.has_sensor_axis:
            return "array"
        return "quadratic" if self.is_quadratic else "linear"

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one time: (m,) for an array of sensors, and otherwise ()."""
        return self.linear.shape[2:] if self.has_sensor_axis else ()

    @property
    def is_quadratic(self) -> bool:
        """Whether b has any term."""
        return len(self.bilinear) > 0

    @property
    def _extension_count(self) -> int:
        return self.bilinear_norms.shape[1] - 1

    def restrict(self, change: np.ndarray) -> "TransientOutput":
        """Return the output for the basis ``old @ change``, with the same extensions."""
        prolongation = state_prolongation(change.T, self._extension_count)
        return replace(
            self,
            linear=prolongation @ self.linear,
            linear_roundings=abs(prolongation) @ self.linear_roundings,
            bilinear=prolongation @ self.bilinear @ prolongation.T,
            bilinear_roundings=self.bilinear_roundings @ abs(prolongation).T,
        )

    def split_thetas(self, thetas: np.ndarray) -> OutputThetas:
        """Cut the results of the output's program, or their derivatives, into named parts."""
        linear_end = len(self.linear)
        bilinear_end = linear_end + len(self.bilinear)
        return OutputThetas(
            linear=thetas[..., :linear_end],
            bilinear=thetas[..., linear_end:bilinear_end],
            constant=thetas[..., bilinear_end],
            constant_rounding=thetas[..., bilinear_end + 1],
            linear_error=thetas[..., bilinear_end + 2],
            bilinear_error=thetas[..., bilinear_end + 3],
        )

    def values(self, thetas: OutputThetas, states: np.ndarray) -> np.ndarray:
        """Return the output (n, m) at the ``states`` (n, K + G)."""
        values = states @ weighted_sum(thetas.linear, self.linear) + thetas.constant
        if self.is_quadratic:
            images = states @ weighted_sum(thetas.bilinear, self.bilinear)
            values += np.vecdot(images, states)[:, None]
        return values

    def directional_derivatives(
        self, thetas: OutputThetas, states: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        """Return l(d) + 2 b(x, d), shape (n, S, m).

        The ``states`` x have the shape (n, K + G), and the ``directions`` d (n, S, K + G).
        """
        slopes = directions @ weighted_sum(thetas.linear, self.linear)
        if self.is_quadratic:
            images = states @ weighted_sum(thetas.bilinear, self.bilinear)
            slopes += 2 * directions @ images[..., None]
        return slopes

    def bounds(
        self, thetas: OutputThetas, magnitudes: np.ndarray, errors: np.ndarray, norms: np.ndarray
    ) -> np.ndarray:
        """Return bounds (n, m) on the errors of `values`, which are infinite where none is known.

        To the inequality in the class's docstring they add the errors of the stored tables and of
        interpolation.

        Args:
            thetas: The output's thetas.
            magnitudes: Bounds on the absolute values of the states' entries, shape (n, K + G).
            errors: Bounds on the errors |e| of the fields, shape (n,).
            norms: The norms |u| of the fields, shape (n,).
        """
        linear_weights = abs(thetas.linear)
        from_field_error = np.outer(errors, linear_weights @ self.dual_norms)
        from_rounding = magnitudes @ weighted_sum(linear_weights, self.linear_roundings)
        bounds = from_field_error + from_rounding

        of_constant = thetas.constant_rounding + _CONSTANT_ROUNDING * abs(thetas.constant)
        of_interpolation = (thetas.linear_error + thetas.bilinear_error * norms) * norms
        shared_by_sensors = of_constant + of_interpolation
        if self.is_quadratic:
            bilinear_weights = abs(thetas.bilinear)
            shared_by_sensors += self._bilinear_change(bilinear_weights, magnitudes, errors)
            shared_by_sensors += (magnitudes @ self.bilinear_roundings.T) ** 2 @ bilinear_weights
        bounds += shared_by_sensors[:, None]
        # Zero times an infinite error is NaN, which is no bound either.
        return np.where(bounds < np.inf, bounds, np.inf)

    def _bilinear_change(
        self, weights: np.ndarray, magnitudes: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """Bound (2 |b(u, .)|_* + |b| |e|) |e|, for the absolute thetas ``weights`` (P,) of b.

        For the state (z, c), |b(u, .)|_* is at most |b| |z| plus the sum over the extensions of
        |c_g| times the dual norm of b's action on extension g.
        """
        summed_norms = weights @ self.bilinear_norms
        continuity, on_extensions = summed_norms[0], summed_norms[1:]
        size = magnitudes.shape[1] - self._extension_count
        coordinate_norms = np.linalg.norm(magnitudes[:, :size], axis=1)
        action_norms = continuity * coordinate_norms + magnitudes[:, size:] @ on_extensions
        return (2 * action_norms + continuity * errors) * errors
