"""The Dirichlet data, extended into the domain."""

import numpy as np
from dolfinx import fem

from ...online.extension_norms import ExtensionNorms
from ...parameters.expressions import ONE, Program
from ..discrete.assembly.assembler import AssembledForm
from ..discrete.parallel import agreed, global_max, global_sum
from ..solvers.inner_product import InnerProduct


class DirichletExtensions:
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
        errors: The estimated errors of ``full``, or None unless the data are interpolated.
        offsets: ``free`` less the extensions of least norm, or None without a ``reference`` or
            an initial field.
    """

    def __init__(
        self, product: InnerProduct, form: AssembledForm, reference: fem.Function | None
    ) -> None:
        self.product, dofs = product, product.dofs
        self.thetas, self.theta_program = list(dofs.thetas), Program.of(dofs.thetas)
        self._scales = np.sqrt(form.action.majorant)  # In these, fields of any units compare.
        least, self._inner_defects = _extensions(product, form.sides[0])
        self.free = least
        extended = dofs.data + dofs.embed(least)
        energy = form.corner + global_sum(
            dofs.comm, least.T @ (2 * form.sides[0] + product.matrix @ least)
        )
        # Each entry of it is a sum of terms of the size |lift|^T |M| |lift|, in two stages.
        rounding = np.sqrt(2 * product.allowance) * product.weighted_norms(
            extended, form.action.majorant
        )
        defects = np.hypot(rounding, self._inner_defects)
        self._extensions, self._signs, self._outer_defects = _square_root(
            (energy + energy.T) / 2, defects
        )
        self.data_weights = np.eye(len(self.thetas))
        self.offsets = None
        if count := dofs.initial.shape[1]:
            self.free = np.hstack([least[:, :-count], dofs.initial - least[:, -2 * count : -count]])
        if reference is not None:
            self.free = np.hstack([self._checked(reference)[dofs.free, None], self.free[:, 1:]])
            if not self.thetas:
                self.thetas, self.theta_program = [ONE], Program.of([ONE])
                self._extensions, self.data_weights = np.zeros((1, 1)), np.zeros((0, 1))
                self._signs = np.ones(1)
                self._inner_defects = self._outer_defects = np.zeros(1)
                least = np.zeros(self.free.shape)
        if count or reference is not None:
            self.offsets = self.free - least
            lost = product.distortion * product.norms(self.offsets) + product.matvec_rounding(
                self.free
            )
            self._inner_defects = self._inner_defects + lost
        self.data_errors = dofs.data_errors @ self.data_weights if dofs.is_interpolated else None
        self.full = dofs.data @ self.data_weights + dofs.embed(self.free)

    def _checked(self, reference: fem.Function) -> np.ndarray:
        dofs = self.product.dofs
        own = ~dofs.active_columns[0]
        if any(theta != ONE for theta in dofs.thetas[: own.sum()]):
            raise ValueError(
                "reference cannot carry parametric Dirichlet data, or an input. Leave it out."
            )
        with agreed(dofs.comm):
            values = dofs.space.read_function(reference, "reference")
        mismatch = values - dofs.data @ own
        mismatch[dofs.free] = 0
        if not self._is_rounding(mismatch, values):
            worst = global_max(dofs.comm, abs(mismatch))
            raise ValueError(
                f"reference differs from the Dirichlet data by up to {worst:.3g}. Apply the "
                "conditions to it with bc.set(reference.x.array), or leave it out."
            )
        return values

    def _is_rounding(self, mismatch: np.ndarray, values: np.ndarray) -> bool:
        """Whether a ``mismatch`` (owned,) with the Dirichlet data is tiny beside ``values``."""
        comm = self.product.comm
        size = global_max(comm, abs(values) * self._scales)
        return global_max(comm, abs(mismatch) * self._scales) <= 1e-8 * size

    def images(self, form: AssembledForm) -> np.ndarray:
        """A bilinear ``form`` applied to each lift, on the free dofs, shape (n, G)."""
        return form.sides[0] @ self.data_weights + form.free @ self.free

    def image_rounding(self, form: AssembledForm) -> np.ndarray:
        """Bounds the dual norm of the rounding in each column of `image`, shape (G,)."""
        product = self.product
        sides = product.crude_dual_norms(form.sides[0] @ self.data_weights)
        inner = product.matvec_rounding(self.free, product.amplification(form.free))
        return inner + 2 * product.allowance * sides + self._image_errors(form)

    def _image_errors(self, form: AssembledForm) -> np.ndarray | float:
        """What the errors of interpolated data add to the residual, for each column of `image`.

        With the form's diagonal majorant D, an error e adds at most |e|_D |v|_D for a test
        function v. That is doubled, because e is itself a part of the solution's error.
        """
        if self.data_errors is None:
            return 0.0
        product, majorant = self.product, form.action.majorant
        gain = np.sqrt(product.diagonal_ratio(majorant[product.dofs.free]))
        return 2 * gain * product.weighted_norms(self.data_errors, majorant)

    def values(self, form: AssembledForm) -> np.ndarray:
        """A linear ``form`` of each lift, shape (G,)."""
        return form.corner @ self.data_weights + global_sum(
            self.product.comm, form.free @ self.free
        )

    def energies(self, form: AssembledForm) -> np.ndarray:
        """A bilinear ``form`` of each pair of lifts, shape (G, G)."""
        weights, free = self.data_weights, self.free
        mixed = free.T @ self.images(form) + weights.T @ form.sides[1].T @ free
        return weights.T @ form.corner @ weights + global_sum(self.product.comm, mixed)

    @property
    def norms(self) -> ExtensionNorms:
        """What the online stage needs of the lifts, but for their coordinates in a basis."""
        defects = self._inner_defects, self._outer_defects
        coordinates = np.empty((len(self.thetas), 0))
        return ExtensionNorms(
            coordinates, self._extensions, self._signs, *defects, self.product.distortion
        )

    def solution_norm(self, free: np.ndarray, thetas: np.ndarray) -> float:
        """The norm of the field with the ``free`` part (n,) and the lifts' ``thetas`` (G,).

        The extensions count as zero where their norm is lost in rounding.
        """
        if self.offsets is not None:
            free = free + self.offsets @ thetas
        inner, outer = (
            self.product.norms(free[:, None])[0],
            (thetas @ self._extensions) ** 2 @ self._signs,
        )
        known = abs(outer) > (abs(thetas) @ self._outer_defects) ** 2
        return float(np.sqrt(abs(inner**2 + known * outer)))

    def free_part(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """``values`` (owned,) less the lifts that they hold, and whether other data remained."""
        dofs = self.product.dofs
        data = dofs.data @ self.data_weights
        rest = values - dofs.embed(values[dofs.free])
        scaled = data * self._scales[:, None]
        gram = global_sum(dofs.comm, scaled.T @ scaled)
        overlap = global_sum(dofs.comm, (rest * self._scales) @ scaled)
        # With columns of unit length, the fit cannot take small data for dependent ones.
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        weights = np.linalg.lstsq(gram / np.outer(lengths, lengths), overlap / lengths)[0] / lengths
        has_stray_data = not self._is_rounding(rest - data @ weights, values)
        return values[dofs.free] - self.free @ weights, has_stray_data


def _extensions(product: InnerProduct, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve M x = -``sides`` (n, G). Also bounds the norm of each error, by its residual.

    A loose solver is applied again: beside a large constant in the data, its error could
    outweigh the norm of the solution.
    """
    found, residual = np.zeros(sides.shape), sides
    sizes = defects = product.crude_dual_norms(sides)
    for _ in range(4):
        if not (defects > 1e-9 * sizes).any():
            break
        found -= product.solver.solve(residual)
        residual = sides + product.matrix @ found
        defects = product.crude_dual_norms(residual)
    return found, defects + product.matvec_rounding(found) + product.allowance * sizes


def _square_root(
    gram: np.ndarray, defects: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A factor of ``gram``, its signs, and numbers whose products bound the errors of its entries.

    ``defects`` do so for ``gram``, whose G eigenvalues are found in these units. One above -G is
    zero within its error. Clipping it and the eigensolver each add G times the squared defects.
    """
    count, scale = len(gram), np.where(defects > 0, defects, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    negative = values < -count
    root = scale[:, None] * vectors * np.sqrt(np.where(negative, -values, np.maximum(values, 0)))
    return root, np.where(negative, -1.0, 1.0), np.sqrt(2 * count + 1) * defects
