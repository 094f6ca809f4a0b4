"""Coercivity proved on each mesh cell, for mapped geometries and for fields of many modes.

The operator is its gradient part G(mu) plus a rest. `PointwiseBound` gives G(mu) >= l(mu) B, where
B is G at the centre of the box. So l(mu) B stands in for G's many indefinite terms, as one term.
How l is found depends on the kernel of G's coefficient.

- If no parameter moves the kernel, as in diffusion, the coefficient is compared with B's on each
  mesh cell: see `cell_groups.py`. This needs no factor and no eigenvalue of the whole problem.
- A map does move it in elasticity, where it is the rotations. A mesh cell cannot tell how much
  these cost: that is Korn's inequality. `korn.py` proves it for the whole body, at a few points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....online.pointwise_bound import PointwiseBound
from ....parameters.expressions import ONE, Expression, Program, number, times, total
from ...affine.self_check import SelfCheck
from ...affine.terms import AffineTerm
from ...discrete.matrix import ROUNDING, Matrix, linear_combination
from ...discrete.parallel import broadcast, on_root
from ...solvers.inner_product import ALLOWANCE, InnerProduct
from ..definiteness import SymmetricMatrix
from ..stability_problem import StabilityProblem
from ..tuning import PointwiseTuning
from . import cell_groups, korn
from .coefficient_table import CoefficientTable, tabulate
from .gradient_part import CentralCoefficient, GradientPart

# An eigenvalue of a coefficient is zero if it is below this share of the sum of its terms' norms.
_KERNEL_TOLERANCE = 32 * ROUNDING
# The parameters move the kernel if a mixture of all terms maps it to more than this.
_MOVED_TOLERANCE = 200 * ROUNDING
# Eigenvalues down to this share of the largest are right to 1e-5, which `cell_groups` takes off.
_SOFTEST = 1e-9
# The table and an assembled matrix may always differ by so many times the matrix's own rounding,
# which is 16 allowances in each row.
_LEAST_ROUNDINGS = 4
# A coefficient with a unit diagonal is semidefinite if no eigenvalue is below minus this.
_SEMIDEFINITE_TOLERANCE = 16 * ROUNDING


class LoweredOperator(NamedTuple):
    """A sum that lies below the operator.

    Attributes:
        terms: The term B, and then the rest of the operator.
        pointwise: Gives the multiple l(mu) that is the theta of B.
    """

    terms: list[AffineTerm]
    pointwise: PointwiseBound


def lowered_operator(problem: StabilityProblem, samples: np.ndarray) -> LoweredOperator | None:
    """Return a sum that lies below the operator's affine terms, or None. Collective.

    There is one only if l is positive at all ``samples`` (m, S), whose first is the centre.
    """
    terms = problem.operator.split_terms
    table = tabulate(terms, problem.self_check, problem.tuning.pointwise)
    if table is None:
        return None
    thetas = [term.theta for term in terms]
    theta_values = Program.of(thetas)(samples)
    central = _central_coefficient(table, theta_values)
    if central is None:
        return None
    on_kernel = np.linalg.norm(table.mixtures @ central.kernel_vectors, axis=(1, 2))
    is_kernel_moved = bool((on_kernel > _MOVED_TOLERANCE).any())
    misses = table.misses if is_kernel_moved else table.misses + _leaks(table, central)
    gradient_part = GradientPart(
        table=table,
        thetas=thetas,
        samples=samples,
        theta_values=theta_values,
        central=central,
        deduction=_deduction(problem.product, terms, misses),
    )

    # B is the whole operator at the centre, less the rest.
    rest_thetas = Program.of([term.theta for term in table.rest])(samples[:1])[0]
    forms = [term.form for term in [*terms, *table.rest]]
    B = linear_combination([*theta_values[0], *-rest_thetas], forms)
    if is_kernel_moved:
        pointwise = _by_korn(problem, gradient_part, B.free)
    else:
        tuning = problem.tuning.pointwise
        pointwise = on_root(problem.comm, lambda: cell_groups.compare(gradient_part, tuning))
    if pointwise is None or not broadcast(problem.comm, (pointwise(samples)[0] > 0).all()):
        return None
    # Its coefficient has no negative eigenvalue, which proves B semidefinite if it is exact.
    base_term = AffineTerm(ONE, B, is_semidefinite=not table.radii.any())
    return LoweredOperator([base_term, *table.rest], pointwise)


def _central_coefficient(
    table: CoefficientTable, theta_values: np.ndarray
) -> CentralCoefficient | None:
    """Return the coefficient at the centre, or None if it is indefinite or its kernel is unclear.

    ``theta_values`` (m, P) has the thetas at the samples, with the centre first.
    """
    matrices = np.tensordot(theta_values[0], table.means, (0, 1))
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    sizes = abs(theta_values[0]) @ np.linalg.norm(table.means, axis=(2, 3)).T
    is_kernel = abs(eigenvalues) <= _KERNEL_TOLERANCE * sizes[:, None]
    if (~is_kernel & (eigenvalues < _SOFTEST * sizes[:, None])).any():
        return None
    # A direction far softer than the rest, as in a mixed space, could pass for the kernel.
    diagonals = abs(theta_values).max(axis=0) @ abs(np.diagonal(table.means, axis1=2, axis2=3))
    is_soft = (diagonals > 0) & (diagonals < _SOFTEST * diagonals.max(axis=1, keepdims=True))
    if is_soft.any():
        return None
    return CentralCoefficient(matrices, eigenvalues, eigenvectors, is_kernel)


def _leaks(table: CoefficientTable, central: CentralCoefficient) -> np.ndarray:
    """Return the largest share of each term's coefficient that acts on the kernel, shape (P,).

    The comparison neglects this share when it takes the kernel as fixed.
    """
    if not central.is_kernel.any():
        return np.zeros(table.means.shape[1])
    on_kernel = np.linalg.norm(table.means @ central.kernel_vectors[:, None], axis=(2, 3))
    whole = np.linalg.norm(table.means, axis=(2, 3))
    return (on_kernel / np.maximum(whole, 1e-300)).max(axis=0)


def _deduction(product: InnerProduct, terms: list[AffineTerm], misses: np.ndarray) -> Expression:
    """Return how far the table's difference from the matrices can move the coercivity constant.

    The two may differ by 16 allowances in each row, or by four times the measured ``misses`` (P,)
    if that is more. A measurement through one random vector sees only a part of the difference.
    """
    roundings = np.maximum(_LEAST_ROUNDINGS, misses / product.allowance)
    summands = []
    for count, term in zip(roundings, terms):
        level = count * product.eigenvalue_rounding(term.form.free)
        summands.append(times(number(level), ("abs", term.theta)))
    return total(summands)


def _by_korn(
    problem: StabilityProblem, gradient_part: GradientPart, B: Matrix
) -> PointwiseBound | None:
    """Compare through Korn's inequality, if the coefficients are constant on a few regions."""
    table = gradient_part.table
    if len(table.means) > problem.tuning.korn.max_regions or table.radii.any():
        return None
    majorants = (problem.product.majorant(term.form.free) for term in problem.operator.split_terms)
    sizes = linear_combination(abs(gradient_part.theta_values[0]), list(majorants))
    return korn.compare(problem, gradient_part, SymmetricMatrix(B.symmetric_part(), sizes))


def with_semidefinite_marked(
    terms: list[AffineTerm], self_check: SelfCheck, tuning: PointwiseTuning
) -> list[AffineTerm]:
    """Return the ``terms``, with those marked that the table proves semidefinite. Collective.

    Such a term is all gradient part. Its coefficient is constant on each mesh cell, and is
    semidefinite there once its diagonal is scaled to one.
    """
    table = tabulate(terms, self_check, tuning)
    if table is None:
        return terms
    # The tiny summand keeps the square of a root positive where the diagonal is zero.
    roots = np.sqrt(abs(np.diagonal(table.means, axis1=2, axis2=3))) + 1e-140
    least = np.linalg.eigvalsh(table.means / roots[..., None] / roots[..., None, :])[..., 0]
    passes = ((least >= -_SEMIDEFINITE_TOLERANCE) & (table.radii == 0)).all(axis=0)
    passes &= table.misses <= 4 * ALLOWANCE
    thetas_with_rest = {term.theta for term in table.rest}
    marked = []
    for term, has_passed in zip(terms, broadcast(self_check.comm, passes)):
        is_semidefinite = has_passed and term.theta not in thetas_with_rest
        marked.append(replace(term, is_semidefinite=True) if is_semidefinite else term)
    return marked
