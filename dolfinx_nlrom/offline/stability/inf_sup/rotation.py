"""An inf-sup bound from coercivity after a change of phase or sign.

If R is an isometry, A and R A have the same singular values, and the least is at least the
coercivity constant of R A. Two kinds of R are tried: a complex phase, which suits a problem with
damping in the volume, and a sign for the equation of each field.

The searches only choose what to try. The bound itself is proved as for any coercive problem.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ....online.stability_bound import StabilityKind
from ...affine.terms import AffineTerm
from ...discrete import complex_pairs
from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import agreed, broadcast, global_any, global_sum, on_root
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import SolverError
from ...solvers.orthogonal import OrthonormalSet
from ..coercive import min_theta
from ..coercive.constraint_search import ConstraintSearch
from ..coercive.successive_constraints import complete_search
from ..definiteness import SymmetricMatrix, is_at_least
from ..result import NoCoercivityBound, StabilityResult
from ..stability_problem import StabilityProblem
from ..tuning import InfSupTuning
from .anchored_operator import box_samples, terms_as_written, theta_table
from .field_structure import field_masks

# The seed of the random vectors from which a phase is judged.
_PHASE_SEED = 400
# A vector adds nothing to the small space if only this share of it is new.
_DROP_TOLERANCE = 1e-6
# A coercivity constant below this share of the operator's size could be rounding.
_LEAST_CONSTANT = 1e-12


def from_rotation(problem: StabilityProblem) -> StabilityResult | None:
    """Return the coercivity bound of R A as an inf-sup bound, if some R has one. Collective."""
    samples = box_samples(problem)
    terms = terms_as_written(problem)
    matrices = [term.form.free for term in terms]
    thetas = theta_table(problem.box, terms, samples)
    R = _find_rotation(problem.product, matrices, thetas, problem.tuning.inf_sup)
    if R is None:
        return None
    rotated = [
        AffineTerm(term.theta, replace(term.form, free=term.form.free.premultiplied(R)))
        for term in terms
    ]
    with suppress(NoCoercivityBound, SolverError), agreed(problem.comm):
        search = ConstraintSearch(problem, rotated)
        bound = complete_search(search, min_theta.prove_conditions(search))
        if broadcast(problem.comm, bound.evaluate(samples).is_proved.all()):
            derivation = "from coercivity after a change of phase or sign"
            bound = replace(bound, kind=StabilityKind.INF_SUP, derivation=derivation)
            return StabilityResult(bound)
    return None


def _find_rotation(
    product: InnerProduct, matrices: list[Matrix], thetas: np.ndarray, tuning: InfSupTuning
) -> sp.csr_matrix | None:
    """Return an R for which R A is coercive at the first row of ``thetas`` (m, Q), or None.

    A phase is tried first, if one seems to serve all rows. Then come the signs that make the sum of
    the diagonal positive on each field.
    """
    central = linear_combination(thetas[0], matrices)

    def is_coercive(R: sp.csr_matrix, level: float) -> bool | None:
        rotated = central.premultiplied(R)
        symmetric = SymmetricMatrix(rotated.symmetric_part(), product.majorant(rotated))
        return is_at_least(product, symmetric, level, may_solve=True)

    masks = field_masks(product, tuning)
    is_complex = product.dofs.space.is_complex
    phase = _find_phase(product, matrices, thetas, tuning) if is_complex else None
    if phase is not None:
        R = complex_pairs.multiplication_matrix(phase, len(masks))
        if is_coercive(R, 0.0):
            return R
    signs = masks @ np.sign(global_sum(product.comm, central.diagonal() @ masks))
    if global_any(product.comm, signs < 0):
        R = sp.diags(signs, format="csr")
        size = product.scaled_row_sum(central) / product.scaled_row_sum(product.matrix)
        if is_coercive(R, tuning.least_signed_coercivity * size):
            return R
    return None


def _find_phase(
    product: InnerProduct, matrices: list[Matrix], thetas: np.ndarray, tuning: InfSupTuning
) -> complex | None:
    """Return a z of modulus one for which z A is coercive on a small space, or None."""
    space = _rough_and_smooth_space(product, tuning)
    projections = []
    for matrix in matrices:
        image = matrix @ space.vectors
        projections.append([space.evaluate(image), space.evaluate(complex_pairs.times_i(image))])
    judged_thetas = thetas[:: len(thetas) // tuning.phase_samples + 1]
    return on_root(product.comm, lambda: _best_phase(np.array(projections), judged_thetas, tuning))


def _rough_and_smooth_space(product: InnerProduct, tuning: InfSupTuning) -> OrthonormalSet:
    """Return a complex space of some random vectors, and of ever smoother copies of them."""
    space = OrthonormalSet(product)
    block = product.noise(tuning.phase_vectors, _PHASE_SEED)
    for _ in range(tuning.phase_smoothings):
        with_i = np.hstack([block, complex_pairs.times_i(block)])
        space.add(with_i, _DROP_TOLERANCE * product.norms(with_i))
        block = product.solver.solve(product.matrix.diagonal()[:, None] * block)
        block /= product.norms(block)
    return space


def _best_phase(
    projections: np.ndarray, thetas: np.ndarray, tuning: InfSupTuning
) -> complex | None:
    """Return a phase z that makes the projected operator nearly as coercive as any, or None.

    The least constant over all samples is a concave function of z, and each eigenvector gives a
    plane above it. So the next phase to try is the highest under all planes so far. The first two
    trials are i and -i, which take the damping by itself with either sign. The result is the
    earliest trial that reaches half of the best constant.

    Args:
        projections: A_q and i A_q on a space of k vectors, for each term, shape (Q, 2, k, k).
        thetas: The thetas at m samples, shape (m, Q).
        tuning: The number of phases, and of trials among them.
    """
    operators = np.tensordot(thetas, projections, 1)
    operators /= np.linalg.norm(operators, axis=(2, 3)).max(axis=1)[:, None, None, None] + 1e-300
    operators = (operators + operators.mT) / 2
    angles = np.linspace(0, 2 * np.pi, tuning.phase_count, endpoint=False)
    phases = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)  # So that i is exact.
    quarter = len(phases) // 4
    first_trials = [quarter, 3 * quarter]
    upper_bounds = np.full(len(phases), np.inf)
    constants = {}
    for turn in range(tuning.phase_trials):
        trial = first_trials[turn] if turn < len(first_trials) else int(upper_bounds.argmax())
        eigenvalues, eigenvectors = np.linalg.eigh(np.tensordot(phases[trial], operators, (0, 1)))
        constants[trial] = eigenvalues.min()
        weakest = eigenvectors[..., 0]
        planes = np.einsum("ni,nkij,nj->nk", weakest, operators, weakest)
        upper_bounds = np.minimum(upper_bounds, (phases @ planes.T).min(axis=1))
    best = max(constants.values())
    if not best > _LEAST_CONSTANT:
        return None
    chosen = next(trial for trial, constant in constants.items() if constant >= best / 2)
    return complex(*phases[chosen])
