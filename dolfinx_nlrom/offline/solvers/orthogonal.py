"""A growing set of M-orthonormal vectors, distributed by rows.

Vectors join the set by block Gram-Schmidt with reorthogonalisation, and each block is made
orthonormal by Cholesky QR. Both work on whole blocks, so they run at the speed of matrix products.
Whatever is dropped or rounded away is bounded and reported, since it enters the error bound.

Tall arrays are stored by columns throughout, which is how PETSc takes them.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm, dtrsm
from scipy.linalg.lapack import dtrtri

from ..discrete.matrix import ROUNDING
from ..discrete.parallel import global_sum
from .inner_product import ALLOWANCE, InnerProduct

# The least norm that is worked with. Its square does not underflow.
_TINY_NORM = 1e-150
# Gram-Schmidt gives up after this many passes over one block. Two are the rule.
_MAX_PASSES = 8
# A pass is the last if it shrinks no direction below this share, since little has then cancelled.
_LITTLE_CANCELLATION = 0.7
# After the first pass a block has unit columns, and one is dropped only below this norm.
_MAX_DROPPED_NORM = 0.5
# Cholesky QR takes a block whole if its columns, at unit length, have a Gram matrix with no lesser
# eigenvalue. The result is then orthonormal to about eps over this, which a second pass mends.
_LEAST_GRAM_EIGENVALUE = 1e-8

# Shifted Cholesky QR makes at most this many passes.
_MAX_SHIFTED_PASSES = 3
# Its shift is negligible if it is within this factor of the largest drop tolerance.
_NEGLIGIBLE_SHIFT = 100
# It is also negligible if it adds so little to the squared norms, relatively: see `measure`.
_NEGLIGIBLE_INFLATION = 1e-5
# A shift that leaves the matrix indefinite is raised by this factor, at most so many times.
_SHIFT_GROWTH = 4
_MAX_SHIFT_RAISES = 4


class Expansion(NamedTuple):
    """Some vectors, written in an orthonormal set.

    Attributes:
        coordinates: A column for each of the k vectors, and a row for each member of the set.
        remainders: For each vector, a bound on the norm of what its coordinates miss, shape (k,).
    """

    coordinates: np.ndarray
    remainders: np.ndarray


class _BlockQR(NamedTuple):
    """A block (n, k) as ``vectors @ triangle``, up to ``remainders`` (k,) in the columns' norms.

    The ``vectors`` (n, r) are nearly orthonormal, and ``triangle`` has the shape (r, k).
    """

    vectors: np.ndarray
    triangle: np.ndarray
    remainders: np.ndarray


def combine_columns(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``vectors @ weights``, stored by columns."""
    return (weights.T @ vectors.T).T


def join_columns(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return the tall ``blocks`` side by side. It is stored by columns if they are."""
    return np.vstack([block.T for block in blocks]).T


def join_coordinates(pieces: Sequence[np.ndarray], height: int) -> np.ndarray:
    """Return blocks of coordinates side by side, with zeros below each down to ``height`` rows.

    A block that was taken while a set was smaller has no part along the later members.

    Example:
        >>> join_coordinates([np.array([[1.0]]), np.array([[2.0], [3.0]])], 2)
        array([[1., 2.],
               [0., 3.]])
    """
    joined = np.zeros((height, sum(piece.shape[1] for piece in pieces)))
    start = 0
    for piece in pieces:
        rows, columns = piece.shape
        joined[:rows, start : start + columns] = piece
        start += columns
    return joined


class ColumnStore:
    """A tall array of ``row_count`` rows, to which columns can be appended.

    There is room for ``capacity`` columns at first, and it grows as needed.

    Attributes:
        size: The number of columns.
    """

    def __init__(self, row_count: int, capacity: int = 64) -> None:
        self.size = 0
        # Pages that are never written take no memory.
        self._store = np.empty((row_count, capacity), order="F")

    @property
    def vectors(self) -> np.ndarray:
        """The columns, shape (row_count, size)."""
        return self._store[:, : self.size]

    def append(self, vectors: np.ndarray) -> None:
        """Add the columns ``vectors`` after the others."""
        new_size = self.size + vectors.shape[1]
        if new_size > self._store.shape[1]:
            store = np.empty((len(self._store), 2 * new_size), order="F")
            store[:, : self.size] = self.vectors
            self._store = store
        self._store[:, self.size : new_size] = vectors
        self.size = new_size


class OrthonormalSet(ColumnStore):
    """This rank's rows of vectors that are orthonormal in ``product``, in the order of adding.

    `add` takes any vectors, and `append` only such as are already orthonormal and orthogonal to
    the set. The methods that compute are collective.
    """

    def __init__(self, product: InnerProduct, capacity: int = 64) -> None:
        super().__init__(len(product.dofs.free), capacity)
        self.product = product

    def evaluate(self, functionals: np.ndarray) -> np.ndarray:
        """Return the values (size, k) of ``functionals`` (n, k) on the vectors of the set.

        These are also the coordinates of the functionals' Riesz representers.
        """
        return global_sum(self.product.comm, self.vectors.T @ functionals)

    def add(
        self, vectors: np.ndarray, drop_tolerances: np.ndarray, are_projected: bool = False
    ) -> Expansion:
        """Extend the set to span ``vectors``, and return them in the extended set.

        The remainders bound what was dropped, and the rounding of Cholesky QR. They leave out the
        rounding of a sum over the set, which is `InnerProduct.storage_rounding`.

        Args:
            vectors: Shape (n, k). They are not changed.
            drop_tolerances: A part of a vector adds nothing to the set if its norm is below this.
                Shape (k,).
            are_projected: Whether the vectors are nearly orthogonal to the set, which saves a pass.
        """
        pieces: list[np.ndarray] = []
        remainders = np.zeros(vectors.shape[1])
        for chunk in self.product.dofs.column_chunks(vectors.shape[1]):
            # A later chunk is not orthogonal to what the earlier ones have added.
            is_projected = are_projected and not pieces
            expansion = self._add_block(vectors[:, chunk], drop_tolerances[chunk], is_projected)
            pieces.append(expansion.coordinates)
            remainders[chunk] = expansion.remainders
        return Expansion(join_coordinates(pieces, self.size), remainders)

    def _add_block(
        self, block: np.ndarray, drop_tolerances: np.ndarray, is_projected: bool
    ) -> Expansion:
        """Add one ``block`` (n, k), by passes of projection and Cholesky QR.

        Throughout, the input is ``self.vectors @ in_set + block @ in_block``, up to ``remainders``.
        """
        count = block.shape[1]
        in_set = np.zeros((self.size, count))
        in_block = np.eye(count)
        remainders = np.zeros(count)
        drop_tolerances = np.maximum(drop_tolerances, _TINY_NORM)
        for pass_number in range(_MAX_PASSES):
            is_first_pass = pass_number == 0
            if self.size and not (is_first_pass and is_projected):
                overlap = self.evaluate(self.product.matrix @ block)
                block = block - combine_columns(self.vectors, overlap)
                in_set += overlap @ in_block

            # A column may go if no input vector loses more than its tolerance by that.
            importance = (abs(in_block) / drop_tolerances).max(axis=1)
            least_importance = 1e-300 if is_first_pass else 1 / _MAX_DROPPED_NORM
            column_tolerances = 1 / np.maximum(importance, least_importance)
            block, triangle, dropped = self._cholesky_qr(block, column_tolerances)
            remainders += dropped @ abs(in_block)
            in_block = triangle @ in_block

            if not len(in_block) or (not is_first_pass and _has_little_cancellation(triangle)):
                self.append(block)
                return Expansion(np.vstack([in_set, in_block]), remainders)
        raise RuntimeError("Orthogonalisation failed: the inner product is too ill-conditioned.")

    def _cholesky_qr(self, block: np.ndarray, drop_tolerances: np.ndarray) -> _BlockQR:
        """Make one pass of Cholesky QR, and drop columns whose new part is below its tolerance.

        A block that is ill-conditioned, or has a column to drop, is taken in halves.
        """
        count = block.shape[1]
        gram = self.product.gram(block, block)
        if not np.isfinite(gram).all():
            raise FloatingPointError(
                "A vector overflowed. Possibly the units are too extreme, or the operator is "
                "nearly singular."
            )
        norms = np.sqrt(abs(gram.diagonal()))
        if (norms > drop_tolerances).all() and _is_well_conditioned(gram, norms):
            triangle = np.linalg.cholesky(gram).T
            if (triangle.diagonal() > drop_tolerances).all():
                inverse = np.linalg.inv(triangle / norms) / norms[:, None]
                rounding = ROUNDING * norms @ abs(inverse) @ abs(triangle)
                return _BlockQR(combine_columns(block, inverse), triangle, rounding)
        if count == 1 or (norms <= drop_tolerances).all():
            return _BlockQR(block[:, :0], np.empty((0, count)), norms)
        return self._cholesky_qr_by_halves(block, drop_tolerances)

    def _cholesky_qr_by_halves(self, block: np.ndarray, drop_tolerances: np.ndarray) -> _BlockQR:
        """Factor the left half of ``block``, and then what it leaves of the right half."""
        half = block.shape[1] // 2
        left = self._cholesky_qr(block[:, :half], drop_tolerances[:half])
        rest = block[:, half:]
        overlap = np.zeros((len(left.triangle), rest.shape[1]))
        if len(left.triangle):
            for _ in range(2):  # The second projection removes what the first has rounded.
                correction = self.product.gram(left.vectors, rest)
                rest = rest - combine_columns(left.vectors, correction)
                overlap += correction
        right = self._cholesky_qr(rest, drop_tolerances[half:])
        below_left = np.zeros((len(right.triangle), half))
        return _BlockQR(
            vectors=join_columns([left.vectors, right.vectors]),
            triangle=np.block([[left.triangle, overlap], [below_left, right.triangle]]),
            remainders=np.concatenate([left.remainders, right.remainders]),
        )

    def measure(
        self, vectors: np.ndarray, drop_tolerances: np.ndarray, accuracy: float = 0.0
    ) -> Expansion:
        """Return coordinates for ``vectors`` at half the cost of `add`, and leave the set as it is.

        The coordinates have zeros for the set, and then k rows for directions that are never
        formed. So they serve for norms only: for any weights w,

            |vectors @ w| <= |coordinates @ w| + remainders @ |w|.

        This is shifted Cholesky QR. The shift outweighs the rounding of the Gram matrix, so the
        coordinates never make a norm too small. Passes are repeated until the shift is negligible.

        Args:
            vectors: Shape (n, k). They are overwritten.
            drop_tolerances: Bounds (k,) on their parts along the set, which join the remainders.
            accuracy: A shift under this share of the longest vector is negligible too.
        """
        product = self.product
        count = vectors.shape[1]
        remainders = drop_tolerances.copy()
        for pass_number in range(_MAX_SHIFTED_PASSES):
            factor, shift = self._shifted_gram_factor(vectors)
            if pass_number == 0:
                triangle = factor
                total_shift = shift  # What the shifts add to the norm of each input vector.
            else:
                triangle = dtrmm(1.0, factor, triangle)
                total_shift = total_shift * shift.max()

            allowed = max(_NEGLIGIBLE_SHIFT * drop_tolerances.max(), accuracy * abs(triangle).max())
            if pass_number == _MAX_SHIFTED_PASSES - 1 or total_shift.max() <= allowed:
                break
            # This bounds the share that the shift has in the squared norm of any combination.
            inflation = np.sum((shift[:, None] * dtrtri(factor)[0]) ** 2)
            if inflation < _NEGLIGIBLE_INFLATION * np.sqrt(count):
                break

            if len(vectors):  # A rank may have no rows.
                vectors = dtrsm(1.0, factor, vectors, side=1, overwrite_b=True)
            remainders += product.gram_rounding(vectors) * np.sqrt(ALLOWANCE) @ abs(triangle)
        return Expansion(np.vstack([np.zeros((self.size, count)), triangle]), remainders)

    def _shifted_gram_factor(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an upper triangle R and a shift s (k,), with R^T R = V^T M V + diag(s^2)."""
        product = self.product
        count = vectors.shape[1]
        gram = np.zeros((count, count))
        for chunk in product.dofs.column_chunks(count):  # Cholesky reads the lower triangle only.
            below = slice(chunk.start, None)
            gram[below, chunk] = vectors[:, below].T @ (product.matrix @ vectors[:, chunk])
        # A quarter of its square covers the Gram matrix, and the rest the factorisation.
        shift = 2 * np.sqrt(count) * product.gram_rounding(vectors) + _TINY_NORM
        gram = global_sum(product.comm, gram)
        for _ in range(_MAX_SHIFT_RAISES):
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(gram + np.diag(shift**2)).T, shift
            shift = _SHIFT_GROWTH * shift
        return np.linalg.cholesky(gram + np.diag(shift**2)).T, shift


def _is_well_conditioned(gram: np.ndarray, norms: np.ndarray) -> bool:
    return np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > _LEAST_GRAM_EIGENVALUE


def _has_little_cancellation(triangle: np.ndarray) -> bool:
    return np.linalg.svd(triangle, compute_uv=False)[-1] > _LITTLE_CANCELLATION
