"""The outputs that need no space of their own, projected on the primal one."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ....online.outputs import QuadraticOutput, SensorArray
from ....parameters.expressions import ZERO, Program, number, times, total
from ...affine import equations
from ...affine.equations import Equation
from ...affine.functionals import Functional
from ...discrete.parallel import allgather, global_max, global_sum
from ...discrete.scaling import field_labels
from ...problems.discretisation import Discretisation
from ...solvers.inner_product import InnerProduct
from ...stability.definiteness import SymmetricMatrix, continuity_bound
from .projector import project_equation

# Each entry of a sensor may be off by this share of its entries in the same field, with the
# rounding of its place.
_PLACE_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class FullQuadratic:
    """The ``equation`` whose residual is an output's derivative, and `QuadraticOutput.margins`."""

    equation: Equation
    margins: Program

    @classmethod
    def of(cls, discrete: Discretisation, output: Functional) -> "FullQuadratic":
        """Collective."""
        product, parts = discrete.product, []
        equation = equations.derivative_equation(output, discrete.extensions, discrete.self_check)
        for term in output.bilinear.terms:
            matrix = term.form.free.symmetric_part()
            size = continuity_bound(
                product, SymmetricMatrix(matrix, product.majorant(term.form.free))
            )
            parts.append(times(number(size), ("abs", term.theta)))
        return cls(equation, Program.joined([equation.offset_defect, Program.of([total(parts)])]))

    def whole(self) -> "FullQuadratic":
        """A copy that each rank holds whole. Collective."""
        return replace(self, equation=self.equation.whole())

    def on(self, product: InnerProduct, vectors: np.ndarray) -> QuadraticOutput:
        """The output on the orthonormal ``vectors`` (n, K). Collective."""
        equation = self.equation
        form = project_equation(product, equation, vectors, accuracy=1e-6)
        # The frame is orthonormal only up to the distortion. A norm can allow for that, but a
        # value cannot, so the generators are tested on the basis itself.
        tested = [
            equation.loads.T @ vectors,
            *((A @ vectors).T @ vectors for A in equation.matrices),
        ]
        galerkin = global_sum(product.comm, np.vstack(tested))
        form = replace(
            form, galerkin=galerkin, residual_factor=form.residual_factor * (1 + product.distortion)
        )
        return QuadraticOutput(equation.thetas, form, self.margins)


def _entry_errors(discrete: Discretisation, rows: sp.csr_array) -> sp.csr_array:
    """How far each stored entry of the sensors' ``rows`` (m, owned) may be off. Collective."""
    labels = field_labels(discrete.dofs.space)[rows.indices]
    sensors = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    sums = np.zeros((rows.shape[0], 1 + int(global_max(discrete.comm, labels))))
    np.add.at(sums, (sensors, labels), abs(rows.data))
    errors = _PLACE_ROUNDING * global_sum(discrete.comm, sums)[sensors, labels]
    return sp.csr_array((errors, rows.indices, rows.indptr), rows.shape)


@dataclass(frozen=True, eq=False)
class FullSensors:
    """Each term's ``rows`` (m, n) on the free dofs, and the ``sensors`` on an empty basis."""

    rows: list[sp.csr_array]
    sensors: SensorArray
    product: InnerProduct

    @classmethod
    def of(cls, discrete: Discretisation, output: Functional) -> "FullSensors":
        """Collective."""
        product, lifts, free = discrete.product, discrete.extensions, discrete.dofs.free
        assert output.sensor_rows is not None
        on_lifts, gains = [], []
        for rows in output.sensor_rows:
            errors = _entry_errors(discrete, rows)
            rounding = np.sqrt(
                global_sum(product.comm, errors[:, free] ** 2 @ (1 / product.minorant))
            )
            norms = product.sparse_dual_norms(rows[:, free]) + rounding
            of_lifts = global_sum(product.comm, errors @ abs(lifts.full)).T
            on_lifts.append(global_sum(product.comm, rows @ lifts.full).T)
            gains.append([norms, 2 * rounding, *of_lifts])
        thetas = [term.theta for term in output.linear.split_terms] or [ZERO]
        program = Program.of([*thetas, *lifts.thetas])
        sensors = SensorArray(program, np.empty(0), np.array(on_lifts), np.array(gains))
        return cls([rows[:, free] for rows in output.sensor_rows], sensors, product)

    def whole(self) -> "FullSensors":
        """A copy that each rank holds whole. Collective."""
        comm = self.product.comm
        return replace(self, rows=[sp.hstack(allgather(comm, rows), "csr") for rows in self.rows])

    def on(self, product: InnerProduct, vectors: np.ndarray) -> SensorArray:
        """The output on ``vectors`` (n, K). Collective."""
        functional = []
        for rows in self.rows:
            used = np.unique(rows.indices)
            functional.append((rows[:, used] @ vectors[used]).T)
        return replace(self.sensors, functional=global_sum(product.comm, functional))
