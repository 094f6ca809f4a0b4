"""The certificate from random probes, whose solves do not grow with the terms or with the basis.

Let the k columns of W be independent and Gaussian, with a covariance of at least M^-1: see
`white_loads`. For a functional r that does not depend on W, the square |W^T r|^2 is at least
|r|_*^2 times a chi-squared variable with k degrees of freedom. With q^2 for the quantile of that
distribution at a small chance,

    |r|_*  <=  |W^T r| / q,     except with that chance.

So the values of the residual terms on W / q serve as the residual factor of a `ReducedSystem`.

The probes come from inexact solves. If the residuals of these have the dual norms e_1 ... e_k, they
change W^T r by at most |e| |r|_*. So q - |e| takes the place of q, and no solver is trusted.

The residual of a query does not depend on W if neither the basis nor the reduced solution does.
So these probes are drawn once a space is final, and serve its Galerkin solution only: no chart, no
manifold, and no solution of least residual, all of which would be fitted to them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ....common.progress import progress_bar
from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.matrix import ROUNDING
from ...discrete.parallel import global_sum
from ...solvers.inner_product import InnerProduct
from .support import group_supports, multiply_each
from .white_loads import WhiteLoads

# The solves aim at an |e| of this share of q, by which the bounds are then larger.
_AIMED_ERROR_SHARE = 0.02
# Probes whose |e| is above this share of q are of no use.
_MAX_ERROR_SHARE = 0.3
# An iterative solver is applied at most so often to one load.
_MAX_SOLVES = 3
# Products with the probes are summed in blocks of so many dofs, which limits their rounding.
_SUMMED_ROWS = 2048
# So many further roundings of each sum cover the ranks, the scaling, and the work of a query.
_EXTRA_ROUNDINGS = 1024
# The position of the loads among the residual terms, before that of any term of the operator.
_LOADS = -1


class CertifyingProbes(NamedTuple):
    """Probes for which |r|_* <= |``vectors``^T r| / ``divisor``, but for a small chance.

    Attributes:
        vectors: W on this rank's free dofs, shape (n, k).
        divisor: q - |e|, with a margin for rounding.
    """

    vectors: np.ndarray
    divisor: float


def chi_quantile(count: int, risk: float) -> float:
    """Return q, which ``count`` standard normal numbers fall short of in length with this risk.

    Example:
        A bound from 256 probes is typically this many times the dual norm:

        >>> print(f"{np.sqrt(256) / chi_quantile(256, 1e-15):.2f}")
        1.49
    """
    return float(np.sqrt(2 * gammaincinv(count / 2, risk)))


def draw_certifying_probes(
    product: InnerProduct, *, count: int, risk: float, degree: int, seed: int
) -> CertifyingProbes | None:
    """Draw ``count`` probes, whose bound on one dual norm fails with the chance ``risk``.

    ``degree`` and ``seed`` are as for `WhiteLoads`. The result is None if the solver cannot make
    the probes accurate enough. Collective.
    """
    quantile = chi_quantile(count, risk) / (1 + product.distortion)
    aimed_error = _AIMED_ERROR_SHARE * quantile / np.sqrt(count)
    source = WhiteLoads(product, degree, seed)
    vectors = np.empty((len(product.dofs.free), count), order="F")
    errors = np.zeros(count)
    with progress_bar("certifying probes", count, product.comm.rank) as bar:
        for chunk in product.dofs.wide_column_chunks(count):
            width = len(errors[chunk])
            loads, rounding = source.draw(chunk.start, width)
            vectors[:, chunk], solver_errors = _solve(product, loads, aimed_error)
            errors[chunk] = rounding + solver_errors
            if not np.linalg.norm(errors) <= _MAX_ERROR_SHARE * quantile:
                return None
            bar.update(width)
    return CertifyingProbes(vectors, quantile - float(np.linalg.norm(errors)))


def _solve(
    product: InnerProduct, loads: np.ndarray, aimed_error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve M w = y for the ``loads`` (n, k), and bound each |y - M w|_*. Collective."""
    vectors = np.zeros(loads.shape, order="F")
    residuals = loads
    residual_norms = product.crude_dual_norms(loads)
    for _ in range(1 if product.solvers.is_direct else _MAX_SOLVES):
        enough = aimed_error / residual_norms.max()
        vectors += product.solver.solve_roughly(residuals, enough)
        residuals = loads - product.matrix @ vectors
        residual_norms = product.crude_dual_norms(residuals)
        if residual_norms.max() <= 3 * aimed_error:
            break
    errors = residual_norms + product.matvec_rounding(vectors)
    if product.solvers.is_direct and errors.max() > aimed_error:
        return product.precise_representers(loads)
    return vectors, errors


def project_on_probes(
    product: InnerProduct,
    equation: Equation,
    vectors: np.ndarray,
    sketched: ReducedSystem,
    probes: CertifyingProbes,
) -> ReducedSystem:
    """Give the ``sketched`` system on the basis ``vectors`` (n, K) norms that are bounds.

    Its Galerkin table stays. A defect has the rounding of a residual term, and that of its values
    on the probes. Collective.
    """
    assert not sketched.least_squares
    diagonal = product.matrix.diagonal()
    probe_size = np.linalg.norm(product.weighted_norms(probes.vectors, diagonal)) / probes.divisor
    # By Cauchy and Schwarz, sum_i |w_i g_i| is at most |D^1/2 w| |D^-1/2 g| for any diagonal D.
    roundings = min(_SUMMED_ROWS, product.dofs.size) + product.dofs.size / _SUMMED_ROWS
    sum_rounding = ROUNDING * (roundings + _EXTRA_ROUNDINGS) * probe_size

    values = {_LOADS: [_values_on_probes(equation.loads, probes.vectors)]}
    load_sizes = product.weighted_norms(equation.loads, 1 / diagonal)
    defects = {_LOADS: [equation.load_rounding + sum_rounding * load_sizes]}
    size = vectors.shape[1]
    with progress_bar("projecting", len(equation.matrices) * size, product.comm.rank) as bar:
        for group in group_supports(equation.matrices):
            supports = list(group.values())
            probe_rows = [support.restrict(probes.vectors) for support in supports]
            for chunk in product.dofs.wide_column_chunks(size):
                blocks = [support.restrict(vectors[:, chunk]) for support in supports]
                images = multiply_each([support.matrix for support in supports], blocks)
                for p, image, rows in zip(group, images, probe_rows):
                    values.setdefault(p, []).append(_values_on_probes(image, rows))
                for (p, support), block, image in zip(group.items(), blocks, images):
                    amplification = support.restrict(product.amplification(equation.matrices[p]))
                    sizes = product.weighted_norms(image, support.restrict(1 / diagonal))
                    rounding = product.matvec_rounding(block, amplification)
                    defects.setdefault(p, []).append(rounding + sum_rounding * sizes)
                    bar.update(block.shape[1])

    table = np.vstack([part for p in sorted(values) for part in values[p]])
    return replace(
        sketched,
        residual_factor=global_sum(product.comm, table) / probes.divisor,
        defects=np.concatenate([part for p in sorted(defects) for part in defects[p]]),
    )


def _values_on_probes(functionals: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Return this rank's part of ``functionals``^T ``probes``, summed block after block."""
    values = np.zeros((functionals.shape[1], probes.shape[1]))
    for start in range(0, len(probes), _SUMMED_ROWS):
        rows = slice(start, start + _SUMMED_ROWS)
        values += functionals[rows].T @ probes[rows]
    return values
