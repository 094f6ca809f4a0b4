"""The Dirichlet data, extended into the domain."""

from typing import Any

import numpy as np

from ..online.expressions import ONE, Program
from .assembly import Assembled
from .inner_product import InnerProduct
from .parallel import agreed, largest, summed


class Lifts:
    """One field for each theta of the Dirichlet data. The solution is their sum plus a free part.

    By default a lift is the extension of least norm. That is orthogonal to every free vector, so
    the solution's norm splits into that of the lift and that of the free part.

    Args:
        product: The inner product.
        form: The same, with its action on the Dirichlet data.
        reference: The user's own lift, or None.

    Attributes:
        free: The lifts on the free dofs, shape (n, G).
        full: The lifts on all owned dofs, shape (owned, G).
    """

    def __init__(self, product: InnerProduct, form: Assembled, reference: Any) -> None:
        self.product, dofs = product, product.dofs
        self.thetas, self.program = list(dofs.thetas), Program.of(dofs.thetas)
        self.free = least = -product.solver.solve(form.sides[0]) if dofs.thetas else form.sides[0]
        # The default product need not be positive on boundary data, at an inflow for one. The
        # absolute value makes it a norm there, and changes nothing where it was one.
        energy = form.corner + summed(dofs.comm, least.T @ form.sides[0])
        values, vectors = np.linalg.eigh((energy + energy.T) / 2)
        self._least_norm = vectors * np.sqrt(abs(values))
        self.data_weights = np.eye(len(self.thetas))
        self._offset = None
        if reference is not None:
            self.free = self._checked(reference)[dofs.free, None]
            if not self.thetas:
                self.thetas, self.program = [ONE], Program.of([ONE])
                least, self._least_norm, self.data_weights = 0, np.zeros((1, 1)), np.zeros((0, 1))
            self._offset = self.free - least
        self.full = dofs.data @ self.data_weights + dofs.embed(self.free)

    def _checked(self, reference: Any) -> np.ndarray:
        dofs = self.product.dofs
        if any(theta != ONE for theta in dofs.thetas):
            raise ValueError("reference cannot carry parametric Dirichlet data. Leave it out.")
        with agreed(dofs.comm):
            values = dofs.space.values(reference, "reference")
        mismatch = values - dofs.data.sum(axis=1)
        mismatch[dofs.free] = 0
        worst = largest(dofs.comm, abs(mismatch))
        if worst > 1e-8 * largest(dofs.comm, abs(values)):
            raise ValueError(
                f"reference differs from the Dirichlet data by up to {worst:.3g}. Apply the "
                "conditions to it with bc.set(reference.x.array), or leave it out."
            )
        return values

    def image(self, form: Assembled) -> np.ndarray:
        """A bilinear ``form`` applied to each lift, on the free dofs, shape (n, G)."""
        return form.sides[0] @ self.data_weights + form.free @ self.free

    def value(self, form: Assembled) -> np.ndarray:
        """A linear ``form`` of each lift, shape (G,)."""
        return form.corner @ self.data_weights + summed(self.product.comm, form.free @ self.free)

    def coordinates(self, basis: np.ndarray) -> np.ndarray:
        """Orthonormal coordinates (G, K or more) of the lifts, with ``basis`` (n, K) first."""
        if self._offset is None:
            return np.hstack([np.zeros((len(self.thetas), basis.shape[1])), self._least_norm])
        inside = self.product.gram(basis, self._offset)
        outside = self.product.norms(self._offset - basis @ inside)
        return np.hstack([inside.T, outside[None], self._least_norm])

    def norm(self, free: np.ndarray, thetas: np.ndarray) -> float:
        """The norm of the field with the ``free`` part (n,) and the lifts' ``thetas`` (G,)."""
        if self._offset is not None:
            free = free + self._offset @ thetas
        inner = self.product.norms(free[:, None])[0]
        return float(np.hypot(inner, np.linalg.norm(thetas @ self._least_norm)))

    def free_part(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """``values`` (owned,) less the lifts that they hold, and whether other data remained."""
        dofs = self.product.dofs
        data = dofs.data @ self.data_weights
        rest = values - dofs.embed(values[dofs.free])
        gram, overlap = summed(dofs.comm, data.T @ data), summed(dofs.comm, rest @ data)
        weights = np.linalg.lstsq(gram, overlap)[0]
        stray = largest(dofs.comm, abs(rest - data @ weights)) > 1e-8 * largest(
            dofs.comm, abs(values)
        )
        return values[dofs.free] - self.free @ weights, stray
