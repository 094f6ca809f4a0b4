"""Estimates of least eigenvalues at any thetas, from one small space that all of them share.

The least Ritz value of sum theta_p A_p on a subspace is an upper bound of its least eigenvalue, and
costs only a small dense eigenvalue problem. The space grows by Davidson's method, whose
preconditioner is the solver of the inner product. So no estimate needs a factorisation of its own.
Where the operator is far from the inner product, that method is slow and an estimate may be much
too high. Estimates only say which level to try in a proof.

In shapes, P is the number of parts, and k the dimension of the space.
"""

import numpy as np

from ...discrete.parallel import on_root
from ...solvers.orthogonal import OrthonormalSet, combine_columns, join_columns
from .constraint_search import ConstraintSearch

# A given vector adds nothing to the space if only this share of it is new.
_DROP_TOLERANCE = 1e-6
# A correction only has to point the right way, so an iterative solver may stop at this error.
_CORRECTION_ERROR = 0.1
_START_SEED = 500


class RitzSpace:
    """A space on which the parts of a ``search`` are projected. It starts empty, with no solve.

    The constructor and all methods are collective, but for `least_values`.
    """

    def __init__(self, search: ConstraintSearch) -> None:
        self._search = search
        self._product = search.product
        self._tuning = search.tuning.ritz
        self._dof_quotients = search.extreme_dof_quotients()
        self._targets = np.empty((0, len(search.parts)))
        self._settled: set[bytes] = set()
        self._basis = OrthonormalSet(self._product, self._tuning.max_size)
        self._blocks: np.ndarray = np.empty((len(search.parts), 0, 0))

    def least_values(self, thetas: np.ndarray) -> np.ndarray:
        """Return upper bounds (m,) of the least eigenvalue at each row of ``thetas`` (m, P).

        Single dofs count too. They show at once a least eigenvalue that belongs to one region.
        """
        values = (thetas @ self._dof_quotients.T).min(axis=1)
        if not self._basis.size:
            return values
        return np.minimum(values, np.linalg.eigvalsh(np.tensordot(thetas, self._blocks, 1))[:, 0])

    def quotients(self, thetas: np.ndarray) -> np.ndarray:
        """Return the Rayleigh quotients (P,) of the vector that gives the least value at the
        ``thetas`` (P,)."""
        _, (coordinates,) = self._least_pairs(thetas[None])
        candidates = np.vstack([self._blocks @ coordinates @ coordinates, self._dof_quotients])
        return on_root(self._product.comm, lambda: candidates[np.argmin(candidates @ thetas)])

    def refine(self, thetas: np.ndarray, max_steps: int) -> None:
        """Grow the space until the least Ritz value at each row of ``thetas`` (m, P) settles.

        A row that has settled before takes no solve. The rows share their solves as one block.
        """
        if not self._basis.size:
            self.add(self._start_vectors())
        thetas = thetas[[row.tobytes() not in self._settled for row in thetas]]
        previous = np.full(len(thetas), np.inf)
        self._targets = np.vstack([self._targets, thetas])[-self._tuning.kept_targets :]
        for _ in range(max_steps if len(thetas) else 0):
            if self._basis.size + len(thetas) > self._tuning.max_size:
                self._restart()
            values, coordinates = self._least_pairs(thetas)
            is_moving = previous - values > self._tuning.settled_share * abs(values)
            self._settled.update(row.tobytes() for row in thetas[~is_moving])
            if not is_moving.any():
                break
            thetas, previous = thetas[is_moving], values[is_moving]
            corrections = self._corrections(thetas, previous, coordinates[is_moving])
            self.add(corrections, self._tuning.negligible_correction * abs(previous))

    def add(self, vectors: np.ndarray, negligible: np.ndarray | float = 0.0) -> None:
        """Extend the space by the ``vectors`` (n, j), but for parts of a ``negligible`` norm."""
        basis = self._basis
        old = basis.size
        basis.add(vectors, np.maximum(_DROP_TOLERANCE * self._product.norms(vectors), negligible))
        if basis.size == old:
            return
        blocks = np.empty((len(self._blocks), basis.size, basis.size))
        blocks[:, :old, :old] = self._blocks
        for block, part in zip(blocks, self._search.parts):
            block[:, old:] = part.scale * basis.evaluate(part.matrix @ basis.vectors[:, old:])
            block[old:, :old] = block[:old, old:].T
        self._blocks = blocks

    def _restart(self) -> None:
        """Shrink the space to the Ritz vectors of the latest thetas at which it was refined."""
        _, coordinates = self._least_pairs(self._targets)
        vectors = combine_columns(self._basis.vectors, coordinates.T)
        self._basis = OrthonormalSet(self._product, self._tuning.max_size)
        self._blocks = self._blocks[:, :0, :0]
        self._settled &= {row.tobytes() for row in self._targets}
        self.add(vectors)

    def _start_vectors(self) -> np.ndarray:
        """Return a constant, and the responses to a uniform load and to some random ones."""
        product = self._product
        constant = 1 / product.field_scales[:, None]
        shapes = join_columns([constant, product.noise(self._tuning.random_starts, _START_SEED)])
        loads = product.matrix.diagonal()[:, None] * shapes
        return join_columns([constant, product.solver.search_directions(loads, _CORRECTION_ERROR)])

    def _least_pairs(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least Ritz values (m,), and their vectors' coordinates (m, k)."""
        matrices = np.tensordot(thetas, self._blocks, 1)
        values, vectors = on_root(self._product.comm, lambda: tuple(np.linalg.eigh(matrices)))
        return values[:, 0], vectors[:, :, 0]

    def _corrections(
        self, thetas: np.ndarray, values: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """Return M^-1 (A x - value M x) for the Ritz pair at each row of ``thetas``."""
        product = self._product
        vectors = combine_columns(self._basis.vectors, coordinates.T)
        residuals = -values * (product.matrix @ vectors)
        for part, weights in zip(self._search.parts, thetas.T):
            residuals += part.scale * weights * (part.matrix @ vectors)
        return product.solver.search_directions(residuals, _CORRECTION_ERROR)
