"""The outputs of a transient, projected on its states: the basis, and then the extensions.

At the start the state is exact, so rounding is all of an output's error there. Each table therefore
comes with bounds on the errors of its entries. `TransientOutput` defines the tables, and the
letters in their shapes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....online.transient.transient_outputs import TransientOutput
from ....parameters.expressions import Program
from ...affine.functionals import Functional
from ...discrete.assembly.assembled_form import AssembledForm
from ...discrete.matrix import ROUNDING
from ...discrete.parallel import global_sum
from ...problems.discretisation import Discretisation
from ...stability.definiteness import SymmetricMatrix, continuity_bound
from .projected_outputs import FullOutput, FullSensors, OutputSpaces, sensor_thetas

# A sum over the mesh is allowed one rounding for each dof, and this many more.
_EXTRA_ROUNDINGS = 64
# The bound on the norm of a bilinear term may be about this many times too large. A lower value
# sharpens the output's bound, and takes more proofs.
_CONTINUITY_EXCESS = 2
# Keeps a ratio finite for an extension that is zero wherever the output looks.
_TINY = 1e-300


class _OutputTerms(NamedTuple):
    """The linear or the bilinear terms of an output, with the terms on the first axis.

    Attributes:
        tables: Their values on the entries of the state.
        norms: Bounds on their norms.
        roundings: What bounds the errors of ``tables``.
    """

    tables: np.ndarray
    norms: np.ndarray
    roundings: np.ndarray


@dataclass(frozen=True, eq=False)
class FullTransientOutput(FullOutput):
    """An output of a transient: a linear or a quadratic number, or an array of sensors.

    Attributes:
        discrete: The transient problem.
        functional: The assembled output.
    """

    discrete: Discretisation
    functional: Functional

    def project(self, spaces: OutputSpaces) -> TransientOutput:
        """Return the output on the primal basis and the extensions. Collective."""
        thetas = self._thetas()
        if self._is_array:
            linear = self._project_sensors(spaces)
        else:
            linear = self._project_linear(spaces.vectors)
        bilinear = self._project_bilinear(spaces.vectors)
        return TransientOutput(
            thetas=thetas,
            has_sensor_axis=self._is_array,
            linear=linear.tables,
            dual_norms=linear.norms,
            linear_roundings=linear.roundings,
            bilinear=bilinear.tables,
            bilinear_norms=bilinear.norms,
            bilinear_roundings=bilinear.roundings,
        )

    @property
    def _is_array(self) -> bool:
        return self.functional.sensor_rows is not None

    @property
    def _sum_rounding(self) -> float:
        """The rounding of a sum over the mesh, relative to the sum of the absolute summands."""
        dof_count = int(self.discrete.dofs.space.starts[-1])
        return ROUNDING * (_EXTRA_ROUNDINGS + dof_count)

    def _thetas(self) -> Program:
        """Return the program of the `OutputThetas`. Collective."""
        output, product = self.functional, self.discrete.product
        linear_thetas = sensor_thetas(output) if self._is_array else output.linear.thetas
        return Program.of(
            [
                *linear_thetas,
                *output.bilinear.thetas,
                output.constant.value,
                output.constant.rounding,
                output.linear.interpolation_error(product),
                output.bilinear.interpolation_error(product),
            ]
        )

    def _project_sensors(self, spaces: OutputSpaces) -> _OutputTerms:
        """Project an array as a stationary one is, and rearrange it by state entry. Collective."""
        sensors = FullSensors.of(self.discrete, self.functional).project(spaces)
        dual_norms, per_coordinate, per_extension = np.split(sensors.gains, [1, 2], axis=1)
        size = spaces.vectors.shape[1]
        return _OutputTerms(
            tables=np.concatenate([sensors.functional, sensors.on_extensions], axis=1),
            norms=dual_norms[:, 0],
            roundings=np.concatenate([per_coordinate.repeat(size, axis=1), per_extension], axis=1),
        )

    def _project_linear(self, vectors: np.ndarray) -> _OutputTerms:
        """Project the terms of l on the orthonormal ``vectors`` (n, K). Collective."""
        discrete, linear = self.discrete, self.functional.linear
        product, extensions = discrete.product, discrete.extensions
        size = vectors.shape[1]
        shape = len(linear.terms), size + len(extensions.thetas), 1
        projected = _OutputTerms(np.empty(shape), np.empty((shape[0], 1)), np.empty(shape))
        for q, term in enumerate(linear.terms):
            form = term.form
            entry_errors = linear.allowance * discrete.assembler.load_rounding(form.action.sizes)
            # A basis vector has the norm one, so this dual norm bounds the error on each.
            error_norm = product.crude_dual_norms(entry_errors[product.dofs.free, None])
            projected.tables[q, :size, 0] = global_sum(product.comm, form.free @ vectors)
            projected.tables[q, size:, 0] = extensions.values(form)
            projected.roundings[q, :size] = error_norm
            projected.roundings[q, size:, 0] = self._rounding_on_extensions(form, entry_errors)
            projected.norms[q] = product.solved_dual_norms(form.free[:, None]) + error_norm
        return projected

    def _rounding_on_extensions(self, form: AssembledForm, entry_errors: np.ndarray) -> np.ndarray:
        """Bound the error (G,) of a linear ``form`` on each extension. Collective.

        It comes from the ``entry_errors`` of the assembled vector, and from the sums over the free
        and over the constrained dofs.
        """
        comm, extensions = self.discrete.product.comm, self.discrete.extensions
        rounding = global_sum(comm, entry_errors @ abs(extensions.full))
        rounding += self._sum_rounding * global_sum(comm, abs(form.free) @ abs(extensions.free))
        rounding += self._sum_rounding * abs(form.corner) @ extensions.data_weights
        return rounding

    def _project_bilinear(self, vectors: np.ndarray) -> _OutputTerms:
        """Project the symmetric part of each term of b on ``vectors`` (n, K). Collective."""
        product, extensions = self.discrete.product, self.discrete.extensions
        terms = self.functional.bilinear.terms
        extension_count = len(extensions.thetas)
        state_size = vectors.shape[1] + extension_count
        projected = _OutputTerms(
            tables=np.empty((len(terms), state_size, state_size)),
            norms=np.empty((len(terms), 1 + extension_count)),
            roundings=np.empty((len(terms), state_size)),
        )
        for p, term in enumerate(terms):
            form = term.form.symmetric_part()
            images = extensions.images(form)
            mixed = global_sum(product.comm, vectors.T @ images)
            on_basis = global_sum(product.comm, vectors.T @ (form.free @ vectors))
            energies = extensions.energies(form)
            projected.tables[p] = np.block([[on_basis, mixed], [mixed.T, energies]])
            projected.roundings[p] = self._bilinear_rounding(
                term.form.action.majorant, vectors, images, energies
            )

            symmetric = SymmetricMatrix(form.free, product.majorant(term.form.free))
            projected.norms[p, 0] = continuity_bound(product, symmetric, _CONTINUITY_EXCESS)
            if extension_count:
                image_norms = product.solved_dual_norms(images)
                projected.norms[p, 1:] = image_norms + extensions.image_rounding(form)
        return projected

    def _bilinear_rounding(
        self, majorant: np.ndarray, vectors: np.ndarray, images: np.ndarray, energies: np.ndarray
    ) -> np.ndarray:
        """Return r (K + G,), such that r_i r_j bounds the error of a bilinear table. Collective.

        With the term's diagonal majorant D, the entry for the fields v and w is allowed twice the
        allowance times |v|_D |w|_D. Between two extensions, the rounding of the sum over the mesh
        is added, as the largest share of that product which it can reach.

        Args:
            majorant: The diagonal of D on all owned dofs.
            vectors: The basis, shape (n, K).
            images: The term applied to each extension, shape (n, G).
            energies: The term on each pair of extensions, shape (G, G).
        """
        product, extensions = self.discrete.product, self.discrete.extensions
        allowance = self.functional.bilinear.allowance
        basis_norms = product.weighted_norms(vectors, majorant[product.dofs.free])
        extension_norms = product.weighted_norms(extensions.full, majorant)
        absolute_sums = global_sum(product.comm, abs(extensions.free).T @ abs(images))
        ratios = (absolute_sums + abs(energies)) / (
            np.outer(extension_norms, extension_norms) + _TINY
        )
        sum_share = self._sum_rounding * np.max(ratios, initial=0)
        of_basis = np.sqrt(2 * allowance) * basis_norms
        of_extensions = np.sqrt(2 * allowance + sum_share) * extension_norms
        return np.append(of_basis, of_extensions)
