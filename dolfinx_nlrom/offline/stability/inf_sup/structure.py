"""Looks for what makes an operator easier to bound: a phase, signs and weights of its fields.

These searches only choose what to try. Each choice is an isometry, or lowers singular values.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...discrete import complex_pairs
from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import broadcast, global_max, global_sum, on_root
from ...solvers.inner_product import InnerProduct
from ...solvers.inverse import MeasuredInverse
from ...solvers.orthogonal import OrthonormalSet
from ..definiteness import SymmetricMatrix, at_least

_MOST_FIELDS = 6


def fields_of(product: InnerProduct) -> np.ndarray:
    """Which free dofs each field has, shape (n, fields). There is one unless M separates them."""
    labels = product.dofs.space.part_labels()[product.dofs.free]
    masks = labels[:, None] == np.arange(1 + global_max(product.comm, labels))
    masks = masks[:, global_sum(product.comm, masks.sum(axis=0)) > 0]
    coupled = global_max(product.comm, (abs(product.matrix) @ (1.0 * masks))[~masks])
    return masks.any(axis=1, keepdims=True) if coupled or masks.shape[1] > _MOST_FIELDS else masks


def rotation(
    product: InnerProduct, matrices: list[Matrix], thetas: np.ndarray
) -> sp.csr_matrix | None:
    """A phase, or a sign for each field, after which the operator is coercive at ``thetas[0]``
    and seems so at the other rows."""
    centre, masks = linear_combination(thetas[0], matrices), fields_of(product)
    signs = masks @ np.sign(global_sum(product.comm, centre.diagonal() @ masks))
    # A stabilised saddle point is coercive too, but with a constant that falls with the mesh size.
    typical = product.scaled_row_sum(centre) / product.scaled_row_sum(product.matrix)
    trials = [(sp.diags(signs, format="csr"), 1e-3 * typical)] * int(
        global_max(product.comm, signs < 0)
    )
    if product.dofs.space.rows_per_dof == 2 and (phase := _phase(product, matrices, thetas)):
        trials.insert(0, (complex_pairs.multiplication_matrix(phase, len(signs)), 0.0))
    for rows, level in trials:
        turned = centre.premultiplied(rows)
        if at_least(
            product, SymmetricMatrix(turned.symmetric_part(), product.majorant(turned)), level, True
        ):
            return rows
    return None


def _phase(product: InnerProduct, matrices: list[Matrix], thetas: np.ndarray) -> complex | None:
    """The z of modulus one for which z A is most coercive on some rough and smooth vectors."""
    space, block = OrthonormalSet(product), product.noise(6, 400)
    for _ in range(4):
        both = np.hstack([block, complex_pairs.times_i(block)])
        space.add(both, 1e-6 * product.norms(both))
        block = product.solver.solve(product.matrix.diagonal()[:, None] * block)
        block /= product.norms(block)
    images = [matrix @ space.vectors for matrix in matrices]
    parts = np.array(
        [[space.test(image), space.test(complex_pairs.times_i(image))] for image in images]
    )

    def search() -> complex | None:
        small = np.tensordot(thetas[:: len(thetas) // 64 + 1], parts, 1)
        small /= np.linalg.norm(small, axis=(2, 3)).max(axis=1)[:, None, None, None] + 1e-300
        small = (small + small.mT) / 2

        def least(z: np.ndarray) -> tuple[float, np.ndarray]:
            """The least constant, and the quotients (rows, 2) of the vectors that attain it."""
            values, vectors = np.linalg.eigh(np.tensordot(z, small, (0, 1)))
            return values.min(), np.einsum(
                "ni,nkij,nj->nk", vectors[..., 0], small, vectors[..., 0]
            )

        angles = np.linspace(0, 2 * np.pi, 2**13, endpoint=False)
        circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
        above, tried = np.full(len(circle), np.inf), {}
        for turn in range(16):  # Cutting planes, after the damping by itself with either sign.
            k = len(circle) // 4 * (1 + 2 * turn) if turn < 2 else int(above.argmax())
            tried[k], quotients = least(circle[k])
            above = np.minimum(above, (circle @ quotients.T).min(axis=1))
        best = max(tried.values())
        good = [k for k, value in tried.items() if value >= best / 2]
        return complex(*circle[good[0]]) if best > 1e-12 else None

    return on_root(product.comm, search)


def semidefinite_signs(
    product: InnerProduct, matrices: list[Matrix], thetas: np.ndarray
) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray] | None:
    """Signs J of the fields for which each theta_q J A_q is semidefinite at all ``thetas``.

    Returns J, the sign of each theta or zero for a skew term, and how far each term is from it.
    """
    masks = fields_of(product)
    if masks.shape[1] < 2:
        return None
    lowest, highest = thetas.min(axis=0), thetas.max(axis=0)
    signs = np.where(lowest >= 0, 1.0, np.where(highest <= 0, -1.0, 0.0))
    for choice in itertools.product([1.0, -1.0], repeat=masks.shape[1]):
        J, levels, own = sp.diags(masks @ np.array(choice), format="csr"), [], signs.copy()
        for q, matrix in enumerate(matrices):
            rounding = product.singular_value_rounding(matrix)
            sizes = np.maximum(
                product.majorant(matrix), product.majorant(matrix.transpose_or_self())
            )
            part = matrix.premultiplied(J).symmetric_part()
            if (size := product.diagonal_ratio(product.majorant(part))) <= 16 * rounding:
                own[q], level = 0, size
            else:
                level = 16 * product.allowance * product.diagonal_ratio(sizes)
                if not (
                    signs[q]
                    and at_least(product, SymmetricMatrix(part * signs[q], sizes), -level, True)
                ):
                    break
            levels.append(level)
        else:
            return J, own, np.array(levels)
    return None


def balance(inverse: MeasuredInverse, changes: Sequence[Matrix]) -> np.ndarray | None:
    """Powers of two (n,), at most one, by which to scale the fields of a problem. Or None.

    A change of the operator may move one field much more through another than the other way
    round. Its numerical range is then wider than it need be. This is Osborne's balancing, on
    estimates of the norms of the blocks of B^-1 ``changes``.
    """
    product, masks = inverse.product, fields_of(inverse.product)
    count = masks.shape[1]
    if count < 2 or not changes:
        return None
    blocks = np.zeros((count, count))
    for change in changes:
        x, own = masks * product.noise(1, 450), np.zeros((count, count))
        for _ in range(3):
            y = inverse.solve(change @ (x / (product.norms(x) + 1e-300))).vectors
            sizes = np.array([product.norms(y * mask[:, None]) for mask in masks.T])
            own = np.maximum(own, sizes)
            x = masks * ((y / (sizes.max(axis=0) + 1e-300)).sum(axis=1, keepdims=True))
        blocks += own
    blocks += max(0.3, 0.2 * np.sqrt(blocks * blocks.T).max())
    np.fill_diagonal(blocks, 0)
    scales = scipy.linalg.matrix_balance(blocks, permute=False, separate=True)[1][0]
    scales = broadcast(product.comm, scales / scales.max())
    return None if scales.min() >= 0.5 else masks @ scales
