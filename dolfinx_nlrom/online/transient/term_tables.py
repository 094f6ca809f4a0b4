"""The state of a transient, and the layout of its thetas and of its projected terms.

The field at a time is a *state* x = (z, c). It has K coordinates z in the basis, and G weights c of
the extensions. These are the Dirichlet extensions and, for each initial field, two more: the
extension of its boundary values, which counts at the start alone, and the rest of it, which counts
at all times. So z starts at zero, the initial state is exact, and a constant that is added to all
data never reaches z.

The weights of the loads and of the extensions are linear in the inputs. So they are sums over
1 + I *channels*: the part that no input drives, and then one for each of the I inputs.

Further letters in shapes: Q_a terms of the operator, Q_m terms of the mass, F loads, S parameters.
In formulas, A is the operator and C the mass. States are rows, and so multiply matrices from the
left.
"""

import math
from typing import NamedTuple

import numpy as np


class TransientThetas(NamedTuple):
    """The thetas of a transient at one parameter value, in the order in which they are stored.

    Derivatives by the parameters have the same fields, each with a leading axis of length S.

    Attributes:
        operator: The coefficients of the operator's terms, shape (Q_a,).
        mass: The coefficients of the mass's terms, shape (Q_m,).
        loads: The weights of the loads for a unit of each channel, shape (1 + I, F).
        extensions: The weights of the extensions for a unit of each channel, at all times after
            the start, shape (1 + I, G).
        initial: The weights of the extensions at the start, shape (G,).
        load_errors: The load's interpolation error for a unit of each channel, shape (1 + I,).
        operator_error: The interpolation error of the operator, for a field of unit norm.
        mass_error: The interpolation error of the mass, for a field of unit norm.
        mass_continuity: An upper bound of m(v, v) / |v|^2 over all v.
    """

    operator: np.ndarray
    mass: np.ndarray
    loads: np.ndarray
    extensions: np.ndarray
    initial: np.ndarray
    load_errors: np.ndarray
    operator_error: np.ndarray
    mass_error: np.ndarray
    mass_continuity: np.ndarray


class TermCounts(NamedTuple):
    """The numbers Q_a, Q_m, 1 + I, F and G of a transient, which fix the layout of its thetas."""

    operator: int
    mass: int
    channels: int
    loads: int
    extensions: int

    @property
    def _theta_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each field of `TransientThetas`, in order."""
        Q_a, Q_m, channels, F, G = self
        return (Q_a,), (Q_m,), (channels, F), (channels, G), (G,), (channels,), (), (), ()

    @property
    def theta_count(self) -> int:
        """The number of thetas in all."""
        return sum(map(math.prod, self._theta_shapes))

    def split_thetas(self, thetas: np.ndarray) -> TransientThetas:
        """Cut the last axis of ``thetas`` (..., theta_count) into its named parts."""
        leading_shape = thetas.shape[:-1]
        parts = []
        start = 0
        for shape in self._theta_shapes:
            stop = start + math.prod(shape)
            parts.append(thetas[..., start:stop].reshape(leading_shape + shape))
            start = stop
        return TransientThetas(*parts)


class TermTable(NamedTuple):
    """A row of numbers for each affine term of the residual, such as its values on the basis.

    Attributes:
        loads: The row of each load, shape (F, width).
        operator: The row of each term of the operator applied to each entry of the state, shape
            (Q_a, K + G, width). An assembled table lacks the first axis.
        mass: The corresponding rows of the mass, shape (Q_m, K + G, width).
    """

    loads: np.ndarray
    operator: np.ndarray
    mass: np.ndarray

    def assemble(self, operator_thetas: np.ndarray, mass_thetas: np.ndarray) -> "TermTable":
        """Return the table with the terms of the operator and of the mass each summed up."""
        return TermTable(
            loads=self.loads,
            operator=weighted_sum(operator_thetas, self.operator),
            mass=weighted_sum(mass_thetas, self.mass),
        )

    def restrict(self, prolongation: np.ndarray) -> "TermTable":
        """Rewrite an assembled table for the states x that stand for ``x @ prolongation``."""
        return TermTable(
            loads=self.loads, operator=prolongation @ self.operator, mass=prolongation @ self.mass
        )


def state_prolongation(basis: np.ndarray, extension_count: int) -> np.ndarray:
    """Return the matrix (k + G, K + G) that maps the states of a subspace to those of the space.

    The rows of ``basis`` (k, K) span the subspace. The G weights of the extensions are kept.

    Example:
        >>> state_prolongation(np.array([[0.6, 0.8]]), extension_count=1)
        array([[0.6, 0.8, 0. ],
               [0. , 0. , 1. ]])
    """
    subspace_size, size = basis.shape
    prolongation = np.zeros((subspace_size + extension_count, size + extension_count))
    prolongation[:subspace_size, :size] = basis
    prolongation[subspace_size:, size:] = np.eye(extension_count)
    return prolongation


def weighted_sum(thetas: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the sum over q of ``thetas[q] * terms[q]``, for a stack of matrices ``terms``."""
    count, rows, columns = terms.shape
    return (thetas @ terms.reshape(count, rows * columns)).reshape(rows, columns)
