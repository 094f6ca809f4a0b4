"""Random loads that are white in the dual norm: Gaussian vectors with a covariance of at least M.

The response w = M^-1 y to such a load y has a covariance of at least M^-1. So for any functional r,
the number w^T r is Gaussian with a variance of at least |r|_*^2. These responses are the *probes*
of `sketch` and of `probes`.

Let D be a diagonal above M, so that S = D^-1/2 M D^-1/2 has its spectrum in [0, 1]. For a
polynomial p with p(t) >= sqrt(t) on that interval, and a standard normal vector g,

    y = D^1/2 p(S) g     has the covariance     D^1/2 p(S)^2 D^1/2  >=  M.

That takes sparse products only. So the loads are the same for any solver, on any number of ranks,
and in any units. No polynomial can follow the root near zero, so the variance is too large for
smooth functionals. A Galerkin residual has little of those.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtri

from ....kernels.sparse_product import GROUP_SIZE, clenshaw_step
from ....kernels.vector_groups import zero_group
from ...discrete.matrix import ROUNDING
from ...discrete.numbering import hash_keys
from ...discrete.parallel import global_sum
from ...solvers.inner_product import ALLOWANCE, InnerProduct

# The polynomial of degree d interpolates sqrt(t + c / d^2), for this c. With a lower one it would
# swing further below the root, and would have to be raised by more.
_OFFSET = 0.1
# It is compared with the root at this many points for each degree.
_CHECKS_PER_DEGREE = 256
# The degree is this number over the root of the least Rayleigh quotient of S. Norms are then about
# 3 % too large.
_DEGREE_FACTOR = 1.6
_LEAST_DEGREE = 4
# This factor on D covers the rounding of its row sums.
_DIAGONAL_MARGIN = 1 + 1e-11
# A step of the recurrence has so many roundings: of the entries of S, of a product, and of sums.
_STEP_ROUNDING = 4 * ALLOWANCE
# Each entry takes its uniform number from the leading 52 bits of a hash.
_UNUSED_BITS = np.uint64(12)


@functools.cache
def root_polynomial(degree: int) -> np.ndarray:
    """Return the Chebyshev coefficients, in x = 2 t - 1, of a p with p(t) >= sqrt(t) on [0, 1].

    With x = cos(a), the difference p - sqrt(t) is sum_j c_j cos(j a) - cos(a / 2). Its second
    derivative is at most C = sum_j j^2 |c_j| + 1 / 4. So between angles that are h apart it lies at
    most C h^2 / 8 below its values there, and the polynomial is raised to make up for that.

    Example:
        >>> t = np.linspace(0, 1, 10_001)
        >>> excess = chebyshev.chebval(2 * t - 1, root_polynomial(20)) - np.sqrt(t)
        >>> bool(0 <= excess.min() and excess.max() < 0.04)
        True
    """
    offset = _OFFSET / degree**2
    nodes = chebyshev.chebpts1(degree + 1)
    coefficients = chebyshev.chebfit(nodes, np.sqrt((nodes + 1) / 2 + offset), degree)
    angles, step = np.linspace(0, np.pi, _CHECKS_PER_DEGREE * degree, retstep=True)
    excess = chebyshev.chebval(np.cos(angles), coefficients) - np.cos(angles / 2)
    curvature = np.arange(degree + 1) ** 2 @ abs(coefficients) + 1 / 4
    rounding = 16 * degree**2 * ROUNDING
    coefficients[0] += max(curvature * step**2 / 8 + rounding - excess.min(), 0)
    return coefficients


def degree_for(product: InnerProduct, vectors: np.ndarray, max_degree: int) -> int:
    """Choose a degree that suits residuals whose representers are as rough as ``vectors`` (n, k).

    The vectors have the norm one. Without any, the result is ``max_degree``. Collective.
    """
    if not vectors.shape[1]:
        return max_degree
    inverse_quotients = product.weighted_norms(vectors, product.majorant(product.matrix)) ** 2
    degree = _DEGREE_FACTOR * np.sqrt(inverse_quotients.max())
    return int(np.clip(np.ceil(degree), _LEAST_DEGREE, max_degree))


class RoundedLoads(NamedTuple):
    """Some ``loads`` (n, k), and bounds (k,) on the dual norms of their ``rounding``."""

    loads: np.ndarray
    rounding: np.ndarray


class WhiteLoads:
    """An endless sequence of independent loads. Its construction and `draw` are collective.

    Args:
        product: The inner product M.
        degree: The degree of the polynomial p.
        seed: Selects the sequence. Those of different seeds are independent.
    """

    def __init__(self, product: InnerProduct, degree: int, seed: int) -> None:
        self._product = product
        self._coefficients = root_polynomial(degree)
        diagonal = _DIAGONAL_MARGIN * product.majorant(product.matrix)
        self._root = np.sqrt(diagonal)
        # This is 2 X for X = 2 S - 1, whose spectrum is in the interval of Chebyshev's polynomials.
        scaled = product.matrix.diagonally_scaled(2 / self._root)
        self._twice_x = scaled.plus_diagonal(np.full(len(diagonal), -2.0))
        # Each dof gets a stream of random numbers of its own, which starts at a hashed state.
        self._streams = hash_keys(product.dofs.keys, seed)
        self._dual_norm_per_length = np.sqrt(product.diagonal_ratio(diagonal))

    def draw(self, first: int, count: int) -> RoundedLoads:
        """Return ``count`` loads of the sequence, from the one with the number ``first`` on."""
        loads = np.empty((len(self._root), count), order="F")
        squared_lengths = np.empty(count)
        for start in range(0, count, GROUP_SIZE):
            used = min(GROUP_SIZE, count - start)
            noise = self._standard_normal(first + start, used)
            squared_lengths[start : start + used] = np.einsum("ij,ij->j", noise, noise)[:used]
            loads[:, start : start + used] = self._apply_polynomial(noise)[:, :used]
        loads *= self._root[:, None]
        lengths = np.sqrt(global_sum(self._product.comm, squared_lengths))
        return RoundedLoads(loads, self._rounding_share() * self._dual_norm_per_length * lengths)

    def _standard_normal(self, first: int, count: int) -> np.ndarray:
        """Return a group of the vectors g, of which those after the first ``count`` are zero."""
        columns = np.zeros((GROUP_SIZE, len(self._streams)))
        for j in range(count):
            bits = hash_keys(self._streams, first + j) >> _UNUSED_BITS
            ndtri((bits.view(np.int64) + 0.5) * 2.0**-52, out=columns[j])
        noise = zero_group(len(self._streams), GROUP_SIZE)
        noise[:] = columns.T
        return noise

    def _apply_polynomial(self, noise: np.ndarray) -> np.ndarray:
        """Return p(S) ``noise`` by Clenshaw's recurrence b_j = 2 X b_j+1 - b_j+2 + c_j g.

        The result is b_0 - X b_1, which is (b_0 - b_2 + c_0 g) / 2. So the last step doubles b_2
        and c_0, and is halved.
        """
        matrix, coefficients = self._twice_x, self._coefficients
        local_arrays = matrix.local_arrays
        current, previous = zero_group(*noise.shape), zero_group(*noise.shape)
        np.multiply(noise, coefficients[-1], out=current)
        for j in reversed(range(len(coefficients) - 1)):
            weight = coefficients[j]
            if j == 0:
                previous *= 2
                weight *= 2
            clenshaw_step(*local_arrays, current, previous, noise, weight)
            matrix.add_remote_product(current, previous)
            current, previous = previous, current
        current /= 2
        return current

    def _rounding_share(self) -> float:
        """Bound the Euclidean norm of the rounding in p(S) g, as a share of that of g.

        An error in b_j reaches the result through the j-th Chebyshev polynomial of X, whose norm is
        at most one. It is relative to b_j and its two successors, and b_j is at most the sum of
        (i - j + 1) |c_i| |g| over i >= j.
        """
        orders = np.arange(len(self._coefficients))
        sum_of_sizes = (orders + 1) * (orders + 2) / 2 @ abs(self._coefficients)
        return float(4 * _STEP_ROUNDING * sum_of_sizes)
