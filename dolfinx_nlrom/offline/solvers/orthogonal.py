"""A growing set of M-orthonormal vectors, distributed by rows.

Tall arrays are stored by columns throughout, which is how PETSc takes them.
"""

import contextlib
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrmm, dtrsm
from scipy.linalg.lapack import dtrtri

from ..discrete.matrix import ROUNDING
from ..discrete.parallel import global_sum
from .inner_product import ALLOWANCE, InnerProduct


def combine_columns(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``vectors @ weights``, stored by columns."""
    return (weights.T @ vectors.T).T


def join_coordinates(pieces: Sequence[np.ndarray], height: int) -> np.ndarray:
    """Join coordinate blocks that were taken while the set was smaller than ``height``."""
    joined, start = np.zeros((height, sum(piece.shape[1] for piece in pieces))), 0
    for piece in pieces:
        joined[: len(piece), start : start + piece.shape[1]] = piece
        start += piece.shape[1]
    return joined


class OrthonormalSet:
    """Block Gram-Schmidt with reorthogonalisation. It keeps the order of the vectors.

    All methods are collective.
    """

    def __init__(self, product: InnerProduct, capacity: int = 64) -> None:
        self.product, self.size = product, 0
        # Pages that are never written take no memory.
        self._store = np.empty((len(product.dofs.free), capacity), order="F")

    @property
    def vectors(self) -> np.ndarray:
        """This rank's rows, shape (n, size)."""
        return self._store[:, : self.size]

    def append(self, vectors: np.ndarray) -> None:
        """Add ``vectors`` that are orthonormal, and orthogonal to the set, already."""
        end = self.size + vectors.shape[1]
        if end > self._store.shape[1]:
            store = np.empty((len(self._store), 2 * end), order="F")
            store[:, : self.size] = self.vectors
            self._store = store
        self._store[:, self.size : end] = vectors
        self.size = end

    def test(self, functionals: np.ndarray) -> np.ndarray:
        """The values (size, k) of ``functionals`` (n, k) on the set."""
        return global_sum(self.product.comm, self.vectors.T @ functionals)

    def add(
        self, vectors: np.ndarray, floors: np.ndarray, projected: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Extend the set to span ``vectors`` (n, k), but for parts with norms under ``floors``.

        Args:
            vectors: They are not changed.
            floors: Shape (k,).
            projected: The vectors are nearly orthogonal to the set, so one pass can be saved.

        Returns:
            Their coordinates (size, k), and a bound on the norm of what these miss (k,).
        """
        pieces: list[np.ndarray] = []
        lost = np.zeros(vectors.shape[1])
        for part in self.product.dofs.column_chunks(vectors.shape[1]):
            skip = projected and not pieces
            piece, lost[part] = self._add_block(vectors[:, part], floors[part], skip)
            pieces.append(piece)
        return join_coordinates(pieces, self.size), lost

    def measure(
        self, vectors: np.ndarray, floors: np.ndarray, accuracy: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `add`, but it gives coordinates without keeping their frame, at half the cost.

        This is shifted Cholesky QR. The shift outweighs the rounding of the Gram matrix, so the
        coordinates never make a norm too small. Passes are repeated until the shift is negligible.

        Args:
            vectors: Orthogonal to the set up to ``floors``, shape (n, k). They are overwritten.
            floors: Shape (k,).
            accuracy: A shift under this share of the longest vector is negligible too.
        """
        product, count = self.product, vectors.shape[1]
        triangle, lost, excess = np.eye(count), floors.copy(), np.ones(count)
        for sweep in range(3):
            gram = np.zeros((count, count))
            for part in product.dofs.column_chunks(
                count
            ):  # Cholesky reads the lower triangle only.
                gram[part.start :, part] = vectors[:, part.start :].T @ (
                    product.matrix @ vectors[:, part]
                )
            # A quarter of its square covers the Gram matrix, and the rest the factorisation.
            shift = 2 * np.sqrt(count) * product.gram_rounding(vectors) + 1e-150
            step, shift = _shifted_cholesky(global_sum(product.comm, gram), shift)
            triangle = dtrmm(1.0, step, triangle) if sweep else step
            excess = excess * shift.max() if sweep else shift
            allowed = max(100 * floors.max(), accuracy * abs(triangle).max())
            if sweep == 2 or excess.max() <= allowed:
                break
            if np.sum((shift[:, None] * dtrtri(step)[0]) ** 2) < 1e-5 * np.sqrt(count):
                break
            if len(vectors):
                vectors = dtrsm(1.0, step, vectors, side=1, overwrite_b=True)
            lost += product.gram_rounding(vectors) * np.sqrt(ALLOWANCE) @ abs(triangle)
        return np.vstack([np.zeros((self.size, count)), triangle]), lost

    def _add_block(
        self, block: np.ndarray, floors: np.ndarray, projected: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        # Throughout, the input is vectors @ old + block @ new, up to `lost`.
        count = block.shape[1]
        old, new, lost = np.zeros((self.size, count)), np.eye(count), np.zeros(count)
        floors = np.maximum(floors, 1e-150)
        for sweep in range(8):
            if self.size and (sweep or not projected):
                overlap = self.test(self.product.matrix @ block)
                block = block - combine_columns(self.vectors, overlap)
                old += overlap @ new
            # A column may go if no input vector loses more than its floor by that.
            limits = 1 / np.maximum((abs(new) / floors).max(axis=1), 2.0 if sweep else 1e-300)
            block, triangle, dropped = self._orthonormalize(block, limits)
            lost += dropped @ abs(new)
            new = triangle @ new
            if not len(new) or (sweep and np.linalg.svd(triangle, compute_uv=False)[-1] > 0.7):
                self.append(block)
                return np.vstack([old, new]), lost
        raise RuntimeError("Orthogonalisation failed: the inner product is too ill-conditioned.")

    def _orthonormalize(
        self, block: np.ndarray, floors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One pass of Cholesky QR, on halves of the block where it is too ill-conditioned."""
        count = block.shape[1]
        gram = self.product.gram(block, block)
        if not np.isfinite(gram).all():
            raise FloatingPointError(
                "A vector overflowed. Possibly the units are too extreme, or the operator is "
                "nearly singular."
            )
        norms = np.sqrt(abs(gram.diagonal()))
        if (norms > floors).all() and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-8:
            triangle = np.linalg.cholesky(gram).T
            if (triangle.diagonal() > floors).all():
                inverse = np.linalg.inv(triangle / norms) / norms[:, None]
                lost = ROUNDING * norms @ abs(inverse) @ abs(triangle)
                return combine_columns(block, inverse), triangle, lost
        if count == 1 or (norms <= floors).all():
            return block[:, :0], np.empty((0, count)), norms
        half = count // 2
        first, top, first_lost = self._orthonormalize(block[:, :half], floors[:half])
        rest, overlap = block[:, half:], np.zeros((len(top), count - half))
        for _ in range(2 if len(top) else 0):
            correction = self.product.gram(first, rest)
            rest = rest - combine_columns(first, correction)
            overlap += correction
        second, bottom, second_lost = self._orthonormalize(rest, floors[half:])
        triangle = np.block([[top, overlap], [np.zeros((len(bottom), half)), bottom]])
        joined = np.vstack([first.T, second.T]).T
        return joined, triangle, np.concatenate([first_lost, second_lost])


def _shifted_cholesky(gram: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper factor of ``gram + diag(shift^2)``, and the shift, raised if that needs it."""
    for _ in range(4):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(gram + np.diag(shift**2)).T, shift
        shift = 4 * shift
    return np.linalg.cholesky(gram + np.diag(shift**2)).T, shift
