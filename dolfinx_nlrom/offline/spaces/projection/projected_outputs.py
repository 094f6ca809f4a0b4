"""Outputs at the size of the mesh, and their projection on a reduced space.

Every output is first a `FullOutput`, which holds what does not depend on the space. Its ``project``
gives the `ReducedOutput` of the same kind:

    FullLinear            ->  LinearOutput
    FullQuadratic         ->  QuadraticOutput
    FullSensors           ->  SensorArray
    FullTransientOutput   ->  TransientOutput     (in `outputs_in_time`)

Letters in shapes: n free dofs of this rank, K basis vectors, D dual ones, G Dirichlet extensions,
m sensors.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ....online.outputs import LinearOutput, QuadraticOutput, ReducedOutput, SensorArray
from ....online.reduced_system import ReducedSystem
from ....parameters.expressions import ZERO, Expression, Program, number, times, total
from ...affine import equations
from ...affine.equations import Equation
from ...affine.functionals import Functional
from ...discrete.parallel import allgather, global_max, global_sum
from ...problems.discretisation import Discretisation
from ...solvers.inner_product import InnerProduct
from ...stability.definiteness import SymmetricMatrix, continuity_bound
from .projector import project_equation

# A sensor's place is rounded. So each of its entries may be off by this share of the sum of its
# absolute entries in the same field.
_PLACE_ROUNDING = 1e-11
# The relative error of a residual term that is aimed at in a quadratic output's derivative. What
# is missed joins the defects, so a larger value saves work and loosens the bound.
_DERIVATIVE_ACCURACY = 1e-6


class OutputSpaces(NamedTuple):
    """The spaces on which an output is projected.

    Attributes:
        product: The inner product.
        primal: The equation of the solution.
        vectors: The orthonormal basis of the solution's space, shape (n, K).
        dual_vectors: For a `FullLinear`, the orthonormal basis of its dual space, shape (n, D).
        dual_system: For a `FullLinear`, its dual equation projected on that basis.
    """

    product: InnerProduct
    primal: Equation
    vectors: np.ndarray
    dual_vectors: np.ndarray | None = None
    dual_system: ReducedSystem | None = None


class FullOutput(ABC):
    """An output at the size of the mesh, which can be projected on any number of spaces."""

    @abstractmethod
    def project(self, spaces: OutputSpaces) -> ReducedOutput:
        """Return the output on ``spaces``, with all that its error bound needs. Collective."""


class FullStationaryOutput(FullOutput):
    """An output of a stationary problem, which one rank may have to project on a patch alone."""

    @abstractmethod
    def replicated(self) -> Self:
        """Return a copy of which each rank holds all rows. Collective."""


def full_output(discrete: Discretisation, name: str) -> FullStationaryOutput:
    """Return the output of a stationary problem with this ``name``, as its kind. Collective."""
    functional = discrete.outputs[name]
    if functional.sensor_rows is not None:
        return FullSensors.of(discrete, functional)
    if functional.is_quadratic:
        return FullQuadratic.of(discrete, functional)
    dual = discrete.dual_equation(name)
    return FullLinear(replace(dual, least_squares=discrete.stability.bound.is_inf_sup))


@dataclass(frozen=True, eq=False)
class FullLinear(FullStationaryOutput):
    """A linear output l.

    Attributes:
        dual: Its dual equation ``A^T psi = l``, which needs a reduced space of its own.
    """

    dual: Equation

    def replicated(self) -> "FullLinear":
        return FullLinear(self.dual.replicated())

    def project(self, spaces: OutputSpaces) -> LinearOutput:
        """Test l on the primal basis, and the primal residual terms on the dual. Collective."""
        comm, vectors, psi = spaces.product.comm, spaces.vectors, spaces.dual_vectors
        assert psi is not None and spaces.dual_system is not None
        coupling = [spaces.primal.loads.T @ psi]
        coupling += [vectors.T @ (transposed @ psi) for transposed in self.dual.matrices]
        return LinearOutput(
            thetas=self.dual.thetas,
            dual=spaces.dual_system,
            functional=global_sum(comm, self.dual.loads.T @ vectors),
            coupling=global_sum(comm, np.vstack(coupling)),
            offset_defect=self.dual.offset_defect,
        )


@dataclass(frozen=True, eq=False)
class FullQuadratic(FullStationaryOutput):
    """A quadratic output ``b(u, u) + l(u) + c``.

    Attributes:
        equation: The equation whose residual at u is the output's derivative there.
        margins: The two expressions of `QuadraticOutput.margins`.
    """

    equation: Equation
    margins: Program

    @classmethod
    def of(cls, discrete: Discretisation, output: Functional) -> "FullQuadratic":
        """Form the derivative of ``output``, and bound the continuity of b by terms. Collective."""
        product = discrete.product
        equation = equations.derivative_equation(output, discrete.extensions, discrete.self_check)
        continuities = []
        for term in output.bilinear.terms:
            matrix = term.form.free
            symmetric = SymmetricMatrix(matrix.symmetric_part(), product.majorant(matrix))
            bound = continuity_bound(product, symmetric)
            continuities.append(times(number(bound), ("abs", term.theta)))
        continuity = Program.of([total(continuities)])
        return cls(equation, Program.joined([equation.offset_defect, continuity]))

    def replicated(self) -> "FullQuadratic":
        return replace(self, equation=self.equation.replicated())

    def project(self, spaces: OutputSpaces) -> QuadraticOutput:
        """Project the derivative's equation on the primal basis. Collective."""
        product, vectors, equation = spaces.product, spaces.vectors, self.equation
        system = project_equation(product, equation, vectors, accuracy=_DERIVATIVE_ACCURACY)
        # The residual basis is orthonormal only up to the distortion. A norm can allow for that,
        # but a value cannot, so the residual terms are tested on the basis itself.
        tested = [equation.loads.T @ vectors]
        tested += [(matrix @ vectors).T @ vectors for matrix in equation.matrices]
        derivative = replace(
            system,
            galerkin=global_sum(product.comm, np.vstack(tested)),
            residual_factor=system.residual_factor * (1 + product.distortion),
        )
        return QuadraticOutput(thetas=equation.thetas, derivative=derivative, margins=self.margins)


@dataclass(frozen=True, eq=False)
class FullSensors(FullStationaryOutput):
    """An array of m point values.

    Attributes:
        comm: The ranks over which ``rows`` are distributed, until `replicated` gathers them.
        rows: For each term, the sensors' weights on the free dofs, shape (m, n).
        thetas: `SensorArray.thetas`, which like the next two does not depend on the basis.
        on_extensions: `SensorArray.on_extensions`.
        gains: `SensorArray.gains`.
    """

    comm: MPI.Comm
    rows: list[sp.csr_array]
    thetas: Program
    on_extensions: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, discrete: Discretisation, output: Functional) -> "FullSensors":
        """Evaluate the sensors on the extensions, and bound their dual norms. Collective."""
        assert output.sensor_rows is not None
        product, extensions = discrete.product, discrete.extensions
        comm, free = product.comm, discrete.dofs.free
        on_extensions, gains = [], []
        for rows in output.sensor_rows:
            errors = _entry_errors(discrete, rows)
            # With the minorant W, the dual norm of a row e is at most the root of e^T W^-1 e.
            error_norms = np.sqrt(global_sum(comm, errors[:, free] ** 2 @ (1 / product.minorant)))
            dual_norms = product.sparse_dual_norms(rows[:, free]) + error_norms
            errors_on_extensions = global_sum(comm, errors @ abs(extensions.full)).T
            on_extensions.append(global_sum(comm, rows @ extensions.full).T)
            gains.append([dual_norms, 2 * error_norms, *errors_on_extensions])
        return cls(
            comm=comm,
            rows=[rows[:, free] for rows in output.sensor_rows],
            thetas=Program.of([*sensor_thetas(output), *extensions.thetas]),
            on_extensions=np.array(on_extensions),
            gains=np.array(gains),
        )

    def replicated(self) -> "FullSensors":
        whole_rows = [sp.hstack(allgather(self.comm, rows), "csr") for rows in self.rows]
        return replace(self, rows=whole_rows)

    def project(self, spaces: OutputSpaces) -> SensorArray:
        """Evaluate the sensors on the primal basis. Collective."""
        functional = []
        for rows in self.rows:
            touched_dofs = np.unique(rows.indices)
            functional.append((rows[:, touched_dofs] @ spaces.vectors[touched_dofs]).T)
        return SensorArray(
            thetas=self.thetas,
            functional=global_sum(spaces.product.comm, functional),
            on_extensions=self.on_extensions,
            gains=self.gains,
        )


def sensor_thetas(output: Functional) -> list[Expression]:
    """Return the theta of each of ``output.sensor_rows``. An array with no term has one of zero."""
    return [term.theta for term in output.linear.split_terms] or [ZERO]


def _entry_errors(discrete: Discretisation, rows: sp.csr_array) -> sp.csr_array:
    """Bound the error of each stored entry of the sensors' ``rows`` (m, owned dofs). Collective."""
    sensor_count = rows.shape[0]
    field_of_entry = discrete.dofs.space.component_labels()[rows.indices]
    sensor_of_entry = np.repeat(np.arange(sensor_count), np.diff(rows.indptr))
    field_count = 1 + int(global_max(discrete.comm, field_of_entry))
    sums = np.zeros((sensor_count, field_count))
    np.add.at(sums, (sensor_of_entry, field_of_entry), abs(rows.data))
    errors = _PLACE_ROUNDING * global_sum(discrete.comm, sums)[sensor_of_entry, field_of_entry]
    return sp.csr_array((errors, rows.indices, rows.indptr), rows.shape)
