"""The coefficient of one integral with two gradients, on each of this rank's mesh cells.

Cells on which the coefficient is the same are of one kind, so a piecewise constant coefficient has
a small table on any mesh. In shapes, d is the number of entries of a gradient and c the number of
components of the field.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl

from ....parameters.expressions import Program
from ...affine.self_check import SelfCheck
from ...discrete.assembly.measures import integration_entities, quadrature_rule
from ...discrete.numbering import keyed_noise
from ...symbolic import gradient_block
from ..tuning import PointwiseTuning
from .gradient_quadrature import gradient_degree

# An odd number whose powers, modulo 2^64, weigh the entries of a row in its hash.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


class KindSummary(NamedTuple):
    """The values that a coefficient takes at the quadrature points, for each kind of cell.

    Attributes:
        means: The mean over a cell, shape (kinds, d, d).
        radii: How far the block of each pair of components departs from its mean, in the Frobenius
            norm, shape (kinds, c, c).
        mixtures: A random combination of the values, shape (kinds, d, d).
    """

    means: np.ndarray
    radii: np.ndarray
    mixtures: np.ndarray


class IntegralTable(NamedTuple):
    """The coefficient of an integral, in the user's units.

    Attributes:
        summary: The coefficient on each kind of cell. It is zero outside the integral's domain.
        kinds: The kind of each cell that this rank owns.
    """

    summary: KindSummary
    kinds: np.ndarray


def tabulate_integral(
    integral: ufl.Integral, self_check: SelfCheck, tuning: PointwiseTuning
) -> IntegralTable:
    """Return the table of the coefficient between the two gradients of ``integral``. Collective."""
    V = self_check.assembler.dofs.space.V
    msh = V.mesh
    components = V.value_size
    size = components * msh.geometry.dim
    kinds = np.zeros(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int64)
    cells = integration_entities(integral, msh)
    cells = cells[cells < len(kinds)]
    coefficient = _Coefficient(integral, self_check, size)
    has_constant_gradients = gradient_degree(V) == 0

    # The kind 0 is for the cells outside the domain of the integral.
    zero = np.zeros((1, size, size))
    summaries = [KindSummary(zero, np.zeros((1, components, components)), zero)]
    kind_count = 1
    for chunk in coefficient.chunks(cells, tuning.chunk_entries):
        values, kinds_in_chunk = coefficient.distinct_values(chunk)
        summaries.append(_summarise(values, coefficient.shares, components, has_constant_gradients))
        kinds[chunk] = kind_count + kinds_in_chunk
        kind_count += len(values)

    means, radii, mixtures = (np.concatenate(arrays) for arrays in zip(*summaries))
    keys = np.hstack([means.reshape(kind_count, -1), radii.reshape(kind_count, -1)])
    representatives, merged_kinds = distinct_rows(keys)
    summary = KindSummary(means[representatives], radii[representatives], mixtures[representatives])
    return IntegralTable(summary, merged_kinds[kinds])


class _Coefficient:
    """Evaluates the coefficient of an integral at its q quadrature points.

    DOLFINx evaluates the fields that vary in space, and `gradient_block` makes the coefficient from
    them. Without such fields, one point serves for all, and q is one. The constructor is
    collective.

    Attributes:
        shares: The quadrature weights divided by their sum, shape (q,).
    """

    def __init__(self, integral: ufl.Integral, self_check: SelfCheck, size: int) -> None:
        self._integrand = integral.integrand()
        self._translator = self_check.translator
        self._size = size
        points, weights = quadrature_rule(integral, self_check.assembler.dofs.space.V.mesh)
        self._fields = gradient_block.spatial_fields(self._integrand)
        of_fields = [gradient_block.scalar_components(field) for field in self._fields]
        self._field_starts = np.cumsum([len(scalars) for scalars in of_fields])[:-1].astype(int)
        self._evaluate = None
        self.shares = np.ones(1)
        if self._fields:
            scalars = [scalar for of_field in of_fields for scalar in of_field]
            self._evaluate = self_check.assembler.compile_evaluator(scalars, points)
            self.shares = weights / weights.sum()

    def chunks(self, cells: np.ndarray, entries: int) -> Iterator[np.ndarray]:
        """Yield the ``cells`` in chunks, on each of which the values are about so many numbers."""
        step = entries // (len(self.shares) * self._size**2) if self._evaluate else len(cells)
        step = max(step, 1)
        for start in range(0, len(cells), step):
            yield cells[start : start + step]

    def distinct_values(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (kinds, q, d, d) on the kinds among ``cells``, and each cell's kind."""
        scalars = self._evaluate(cells) if self._evaluate else np.zeros((len(cells), 1, 0))
        representatives, kinds = distinct_rows(scalars.reshape(len(cells), -1))
        at_points = scalars[representatives].reshape(len(representatives) * scalars.shape[1], -1)
        field_values = dict(zip(self._fields, np.split(at_points, self._field_starts, axis=1)))
        values = gradient_block.coefficient(self._integrand, field_values, self._constant)
        values = np.broadcast_to(values, (len(at_points), self._size, self._size))
        return values.reshape(len(representatives), -1, self._size, self._size), kinds

    def _constant(self, scalar: ufl.core.expr.Expr) -> float:
        """Return the value of a scalar that does not vary in space."""
        if isinstance(scalar, (ufl.classes.RealValue, ufl.classes.Zero)):
            return float(scalar)
        program = Program.of([self._translator.translate_real(scalar, "a")])
        return float(program(self._translator.box.centre)[0, 0])


def _summarise(
    values: np.ndarray, shares: np.ndarray, components: int, has_constant_gradients: bool
) -> KindSummary:
    """Summarise the ``values`` (kinds, q, d, d) at points that have these ``shares`` of a cell.

    If the gradients are constant on a cell, only the mean of the coefficient counts.
    """
    # The mean is written so that equal values have exactly that mean.
    means = values[:, 0] + np.tensordot(shares, values - values[:, :1], (0, 1))
    if has_constant_gradients:
        return KindSummary(means, np.zeros((len(means), components, components)), means)
    dim = values.shape[-1] // components
    by_pair = (values - means[:, None]).reshape(len(means), -1, components, dim, components, dim)
    return KindSummary(
        means=means,
        radii=np.linalg.norm(by_pair, axis=(3, 5)).max(axis=1),
        mixtures=np.tensordot(mixing_weights(len(shares)), values, (0, 1)),
    )


def mixing_weights(count: int) -> np.ndarray:
    """Return ``count`` pseudo-random weights around two, which are the same on every rank."""
    return 2 + keyed_noise(np.arange(count))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row of doubles first stands, and each row's number among those.

    The numbers of the distinct rows do not depend on the order of ``rows``. They follow a hash,
    which is quicker to sort than the rows, or the rows' bytes if two different rows share a hash.

    Example:
        >>> first, numbers = distinct_rows(np.array([[0.0, 1.0], [0.0, 2.0], [-0.0, 1.0]]))
        >>> first[numbers].tolist()
        [0, 1, 0]
    """
    if not rows.shape[1]:
        return np.zeros(1, dtype=np.int64), np.zeros(len(rows), dtype=np.int64)
    # Adding zero turns -0.0 into 0.0, so that equal numbers have equal bytes.
    words = np.ascontiguousarray(rows + 0.0).view(np.uint64)
    # Simple numbers differ in their high bits alone, which a product would lose.
    multipliers = np.cumprod(np.full(words.shape[1], _HASH_MULTIPLIER, dtype=np.uint64))
    hashes = (words ^ (words >> 32)) @ multipliers
    _, first, numbers = np.unique(hashes, return_index=True, return_inverse=True)
    if len(first) < len(words) and not np.array_equal(words[first[numbers]], words):
        as_bytes = words.view(f"V{8 * words.shape[1]}")[:, 0]
        _, first, numbers = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first, numbers
