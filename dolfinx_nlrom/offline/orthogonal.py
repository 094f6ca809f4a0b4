"""A growing set of M-orthonormal vectors, distributed by rows."""

import numpy as np

from .inner_product import InnerProduct
from .matrix import ROUNDING
from .parallel import summed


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
        return summed(self.product.comm, self.vectors.T @ functionals)

    def add(
        self, vectors: np.ndarray, floors: np.ndarray, projected: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Extend the set to span ``vectors`` (n, k), but for parts whose norm is under ``floors``.

        Args:
            vectors: They are not changed.
            floors: Shape (k,).
            projected: The vectors are nearly orthogonal to the set, so one pass can be saved.

        Returns:
            Their coordinates (size, k), and a bound on the norm of what these miss (k,).
        """
        step, count = self.product.dofs.block_width, vectors.shape[1]
        pieces, lost = [], np.zeros(count)
        for start in range(0, count, step):
            part = slice(start, start + step)
            piece, lost[part] = self._add_block(
                vectors[:, part], floors[part], projected and not start
            )
            pieces.append(piece)
        return side_by_side(pieces, self.size), lost

    def _add_block(
        self, block: np.ndarray, floors: np.ndarray, projected: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        # Throughout, the input is vectors @ old + block @ new, up to `lost`.
        count = block.shape[1]
        old, new, lost = np.zeros((self.size, count)), np.eye(count), np.zeros(count)
        block, floors = np.ascontiguousarray(block), np.maximum(floors, 1e-150)
        for sweep in range(8):
            if self.size and (sweep or not projected):
                overlap = self.test(self.product.matrix @ block)
                block = block - self.vectors @ overlap
                old += overlap @ new
            # A column may go if no input vector loses more than its floor by that.
            limits = 1 / np.maximum((abs(new) / floors).max(axis=1), 1e-300)
            block, triangle, dropped = self._orthonormalize(
                block, np.minimum(limits, 0.5) if sweep else limits
            )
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
            raise FloatingPointError("A vector overflowed. Rescale the problem's units.")
        norms = np.sqrt(abs(gram.diagonal()))
        if (norms <= floors).all():
            return block[:, :0], np.empty((0, count)), norms
        if (norms > floors).all() and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-8:
            triangle = np.linalg.cholesky(gram).T
            if (triangle.diagonal() > floors).all():
                inverse = np.linalg.inv(triangle / norms) / norms[:, None]
                return block @ inverse, triangle, ROUNDING * norms @ abs(inverse) @ abs(triangle)
        if count == 1:
            return block[:, :0], np.empty((0, 1)), norms
        half = count // 2
        first, top, first_lost = self._orthonormalize(block[:, :half].copy(), floors[:half])
        rest, overlap = block[:, half:].copy(), np.zeros((len(top), count - half))
        for _ in range(2 if len(top) else 0):
            correction = self.product.gram(first, rest)
            rest -= first @ correction
            overlap += correction
        second, bottom, second_lost = self._orthonormalize(rest, floors[half:])
        triangle = np.block([[top, overlap], [np.zeros((len(bottom), half)), bottom]])
        return np.hstack([first, second]), triangle, np.concatenate([first_lost, second_lost])


def side_by_side(pieces: list[np.ndarray], height: int) -> np.ndarray:
    """Join coordinate blocks that were taken while the set was smaller than ``height``."""
    padded = [np.pad(piece, ((0, height - len(piece)), (0, 0))) for piece in pieces]
    return np.hstack(padded) if padded else np.empty((height, 0))
