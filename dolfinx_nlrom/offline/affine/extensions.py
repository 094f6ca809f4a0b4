"""The Dirichlet data, extended into the domain.

The data are affine, sum_g t_g(mu) d_g, with G columns d_g that vanish on the free dofs. Each is
extended to a field e_g, and the solution is

    u + sum_g t_g(mu) e_g,

where the *free part* u vanishes on the Dirichlet boundary. Only u is reduced, so a model has the
boundary values exactly.

By default e_g is the extension of least norm. On the free dofs it solves M x = -M(d_g, .), for the
inner product M. It is then orthogonal to every free vector, so the solution's squared norm is that
of the extensions plus that of the free part. Two cases have other extensions, which differ from
those of least norm by free vectors, their *offsets*:

- The user's ``reference`` takes the place of the first extension.
- A transient has two columns for each initial field: the extension of its boundary values, and the
  rest of it. The second has no data, so it is all offset.

In shapes, n counts this rank's free dofs, and "owned" all its dofs.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...online.extension_norms import ExtensionNorms
from ...parameters.expressions import ONE, Program
from ..discrete.assembly.assembled_form import AssembledForm
from ..discrete.parallel import agreed, global_max, global_sum
from ..solvers.inner_product import InnerProduct

# A user's field has the Dirichlet data if it differs from them by at most this share of its largest
# entry, in the scaling of the dofs.
_DATA_TOLERANCE = 1e-8


class DirichletExtensions:
    """A field e_g for each theta of the Dirichlet data. All but `added_to` is collective.

    Args:
        product: The inner product.
        form: The inner product as an assembled form, which has its action on the Dirichlet data.
        reference: The user's own extension, or None.

    Attributes:
        product: The inner product.
        thetas: The G thetas t_g.
        theta_program: Evaluates the thetas.
        free: The extensions on the free dofs, shape (n, G).
        full: The extensions on all owned dofs, shape (owned, G).
        data_weights: The extensions' boundary values are ``dofs.data @ data_weights``. It is the
            identity, or has the shape (0, 1) for a ``reference`` in a problem whose data are zero.
        data_errors: The estimated errors of ``full``, or None unless the data are interpolated.
        offsets: ``free`` less the extensions of least norm, or None without a ``reference`` or
            an initial field.
        norms: What the online stage needs of the extensions, but for their coordinates in a basis.
    """

    def __init__(
        self, product: InnerProduct, form: AssembledForm, reference: fem.Function | None
    ) -> None:
        dofs = product.dofs
        self.product = product
        self._scales = np.sqrt(form.action.majorant)  # In these, fields of any units compare.

        least_norm = _extend_with_least_norm(product, form)
        self.thetas = list(dofs.thetas)
        self.data_weights = np.eye(len(self.thetas))
        self.free = least_norm.free

        has_initial_fields = dofs.initial.shape[1] > 0
        if has_initial_fields:
            self.free = _with_initial_fields(self.free, dofs.initial)
        if reference is not None:
            on_free_dofs = self._read_reference(reference)[dofs.free, None]
            self.free = np.hstack([on_free_dofs, self.free[:, 1:]])
            if not self.thetas:  # The data are zero, and the reference is an extension of zero.
                self.thetas = [ONE]
                self.data_weights = np.zeros((0, 1))
                least_norm = _extension_of_zero(len(dofs.free))

        self.offsets = None
        inner_defects = least_norm.inner_defects
        if has_initial_fields or reference is not None:
            self.offsets = self.free - least_norm.free
            distorted = product.distortion * product.norms(self.offsets)
            inner_defects = inner_defects + (distorted + product.matvec_rounding(self.free))

        self.theta_program = Program.of(self.thetas)
        self.data_errors = dofs.data_errors @ self.data_weights if dofs.is_interpolated else None
        self.full = dofs.data @ self.data_weights + dofs.embed(self.free)
        self.norms = ExtensionNorms(
            coordinates=np.empty((len(self.thetas), 0)),
            outer_factor=least_norm.gram.factor,
            signs=least_norm.gram.signs,
            inner_defects=inner_defects,
            outer_defects=least_norm.gram.defects,
            distortion=product.distortion,
        )

    def added_to(self, free: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Return the field (owned,) with the ``free`` part (n,) and these ``thetas`` (G,)."""
        return self.product.dofs.embed(free) + self.full @ thetas

    def images(self, form: AssembledForm) -> np.ndarray:
        """Return a(e_g, v) for the bilinear ``form`` a and the free v, shape (n, G)."""
        return form.sides[0] @ self.data_weights + form.free @ self.free

    def image_rounding(self, form: AssembledForm) -> np.ndarray:
        """Return a bound on the dual norm of the error in each column of `images`, shape (G,).

        The error is the rounding of the two products, and what interpolated data add.
        """
        product = self.product
        data_part = product.crude_dual_norms(form.sides[0] @ self.data_weights)
        free_part = product.matvec_rounding(self.free, product.amplification(form.free))
        return free_part + 2 * product.allowance * data_part + self._interpolation_errors(form)

    def _interpolation_errors(self, form: AssembledForm) -> np.ndarray | float:
        """Return what the errors of interpolated data add to the residual, for each extension.

        With the form's diagonal majorant D, an error e adds at most |e|_D |v|_D for a test
        function v. That is doubled, because e is itself a part of the solution's error.
        """
        if self.data_errors is None:
            return 0.0
        product, majorant = self.product, form.action.majorant
        gain = np.sqrt(product.diagonal_ratio(majorant[product.dofs.free]))  # |v|_D <= gain |v|
        return 2 * gain * product.weighted_norms(self.data_errors, majorant)

    def values(self, form: AssembledForm) -> np.ndarray:
        """Return l(e_g) for the linear ``form`` l, shape (G,)."""
        on_data = form.corner @ self.data_weights
        return on_data + global_sum(self.product.comm, form.free @ self.free)

    def energies(self, form: AssembledForm) -> np.ndarray:
        """Return the bilinear ``form`` of each pair of extensions, shape (G, G)."""
        weights, free = self.data_weights, self.free
        with_free_dofs = free.T @ self.images(form) + weights.T @ form.sides[1].T @ free
        return weights.T @ form.corner @ weights + global_sum(self.product.comm, with_free_dofs)

    def solution_norm(self, free: np.ndarray, thetas: np.ndarray) -> float:
        """Return the norm of the field with the ``free`` part (n,) and these ``thetas`` (G,).

        The extensions of least norm count as zero where their norm is lost in rounding, as that of
        a constant is under a seminorm. `ExtensionNorms` has the formula.
        """
        if self.offsets is not None:
            free = free + self.offsets @ thetas
        inner_square = self.product.norms(free[:, None])[0] ** 2
        outer_square = (thetas @ self.norms.outer_factor) ** 2 @ self.norms.signs
        if abs(outer_square) <= (abs(thetas) @ self.norms.outer_defects) ** 2:
            outer_square = 0.0
        return float(np.sqrt(abs(inner_square + outer_square)))

    def free_part(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """Subtract from a field the extensions that it holds, as a snapshot of the solution does.

        Their weights come from a least-squares fit of the field's boundary values.

        Args:
            values: The field on the owned dofs.

        Returns:
            The free part (n,), and whether the field has boundary values that no weights give.
        """
        dofs = self.product.dofs
        data = dofs.data @ self.data_weights
        boundary_values = values - dofs.embed(values[dofs.free])
        scaled_data = data * self._scales[:, None]
        gram = global_sum(dofs.comm, scaled_data.T @ scaled_data)
        overlaps = global_sum(dofs.comm, (boundary_values * self._scales) @ scaled_data)
        # With columns of unit length, the fit cannot take small data for dependent ones.
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        unit_weights = np.linalg.lstsq(gram / np.outer(lengths, lengths), overlaps / lengths)[0]
        weights = unit_weights / lengths
        has_stray_data = not self._is_negligible(boundary_values - data @ weights, values)
        return values[dofs.free] - self.free @ weights, has_stray_data

    def _read_reference(self, reference: fem.Function) -> np.ndarray:
        """Return the owned values of ``reference``, or refuse it unless it has the data."""
        dofs = self.product.dofs
        # The columns of the conditions come first. The others are a transient's initial fields.
        is_condition = ~dofs.active_columns.at_start
        if any(theta != ONE for theta in dofs.thetas[: is_condition.sum()]):
            raise ValueError(
                "reference cannot carry parametric Dirichlet data, or an input. Leave it out."
            )
        with agreed(dofs.comm):
            values = dofs.space.read_function(reference, "reference")
        mismatch = values - dofs.data @ is_condition
        mismatch[dofs.free] = 0
        if not self._is_negligible(mismatch, values):
            worst = global_max(dofs.comm, abs(mismatch))
            raise ValueError(
                f"reference differs from the Dirichlet data by up to {worst:.3g}. Apply the "
                "conditions to it with bc.set(reference.x.array), or leave it out."
            )
        return values

    def _is_negligible(self, mismatch: np.ndarray, values: np.ndarray) -> bool:
        """Whether a ``mismatch`` (owned,) with the Dirichlet data is tiny beside ``values``."""
        comm = self.product.comm
        size = global_max(comm, abs(values) * self._scales)
        return global_max(comm, abs(mismatch) * self._scales) <= _DATA_TOLERANCE * size


class _GramFactor(NamedTuple):
    """A Gram matrix (G, G) as ``factor @ diag(signs) @ factor.T``.

    The error of its entry (g, h) is at most ``defects[g] * defects[h]``.
    """

    factor: np.ndarray
    signs: np.ndarray
    defects: np.ndarray


class _LeastNormExtensions(NamedTuple):
    """The extensions of least norm, as they were computed.

    Attributes:
        free: Their values on the free dofs, shape (n, G).
        inner_defects: A bound on the distance of each from the exact one, shape (G,).
        gram: Their Gram matrix.
    """

    free: np.ndarray
    inner_defects: np.ndarray
    gram: _GramFactor


def _extend_with_least_norm(product: InnerProduct, form: AssembledForm) -> _LeastNormExtensions:
    """Extend each column of the Dirichlet data, in the inner product ``form``. Collective."""
    dofs = product.dofs
    couplings = form.sides[0]
    free, inner_defects = _solve_for_free_values(product, couplings)

    # M(d + x, d + x) = M(d, d) + x^T (2 M(d, .) + M x), for the data d and the free values x.
    gram = form.corner + global_sum(dofs.comm, free.T @ (2 * couplings + product.matrix @ free))
    # Each entry of it is a sum of terms of the size |e_g|^T |M| |e_h|, in two stages.
    sizes = product.weighted_norms(dofs.data + dofs.embed(free), form.action.majorant)
    rounding = np.sqrt(2 * product.allowance) * sizes
    gram_factor = _factor_gram((gram + gram.T) / 2, np.hypot(rounding, inner_defects))
    return _LeastNormExtensions(free, inner_defects, gram_factor)


def _extension_of_zero(free_count: int) -> _LeastNormExtensions:
    """Return the one extension of least norm of data that are zero, which is zero exactly."""
    gram = _GramFactor(factor=np.zeros((1, 1)), signs=np.ones(1), defects=np.zeros(1))
    return _LeastNormExtensions(np.zeros((free_count, 1)), np.zeros(1), gram)


def _solve_for_free_values(
    product: InnerProduct, couplings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve M x = -``couplings`` (n, G). Collective.

    A loose solver is applied again: beside a large constant in the data, its error could
    outweigh the norm of the solution.

    Returns:
        The solutions (n, G), and a bound on the norm of each one's error, from its residual.
    """
    tuning = product.solvers.tuning
    solutions = np.zeros(couplings.shape)
    residuals = couplings
    coupling_norms = product.crude_dual_norms(couplings)
    residual_norms = coupling_norms
    for _ in range(tuning.max_extension_solves):
        if not (residual_norms > tuning.extension_tolerance * coupling_norms).any():
            break
        solutions -= product.solver.solve(residuals)
        residuals = couplings + product.matrix @ solutions
        residual_norms = product.crude_dual_norms(residuals)
    defects = residual_norms + product.matvec_rounding(solutions)
    return solutions, defects + product.allowance * coupling_norms


def _factor_gram(gram: np.ndarray, defects: np.ndarray) -> _GramFactor:
    """Factor a symmetric ``gram`` (G, G), whose entry (g, h) is right to defects[g] * defects[h].

    The eigenvalues are found in units of the defects, in which each entry is right to one. So a
    negative eigenvalue above -G is zero within its error, and is clipped. One below that is truly
    negative, as the default inner product can be at an inflow. The clipping and the eigensolver
    each add G times the squared defects.
    """
    count = len(gram)
    scales = np.where(defects > 0, defects, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(scales, scales))
    is_negative = eigenvalues < -count
    magnitudes = np.where(is_negative, -eigenvalues, np.maximum(eigenvalues, 0))
    return _GramFactor(
        factor=scales[:, None] * eigenvectors * np.sqrt(magnitudes),
        signs=np.where(is_negative, -1.0, 1.0),
        defects=np.sqrt(2 * count + 1) * defects,
    )


def _with_initial_fields(least_norm: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Return the extensions on the free dofs for a transient with J ``initial`` fields (n, J).

    The last 2 J columns of the data are the fields' boundary values, and then zeros. The extensions
    of the zeros are replaced by what those of the boundary values leave of the fields.
    """
    count = initial.shape[1]
    of_boundary_values = least_norm[:, -2 * count : -count]
    return np.hstack([least_norm[:, :-count], initial - of_boundary_values])
