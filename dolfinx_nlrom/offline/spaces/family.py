"""The equations for which spaces are grown, and the blocks that those spaces give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common.warning import warn_user
from ...online.extension_norms import ExtensionNorms
from ...online.outputs import LinearOutput, ReducedOutput
from ...online.reduced_problem import IMAGINARY_SUFFIX, ReducedProblem
from ...online.reduced_system import ReducedSystem
from ...parameters.box import Box
from ...training.samples import Samples
from ..affine.equations import AnchorNorm, Equation
from ..discrete.complex_pairs import times_i
from ..discrete.matrix import Matrix, linear_combination
from ..discrete.parallel import allgather, global_sum
from ..problems.discretisation import Discretisation
from ..solvers.inner_product import InnerProduct
from ..solvers.inverse import MeasuredInverse
from ..stability.result import StabilityResult
from .projection import sketch
from .projection.projected_outputs import FullQuadratic, FullSensors
from .projection.projector import project_equation

# The share of the tolerance that an iterative solver's residuals may take for one vector: less
# where they enter the bound of an output at first order.
_DEFECT_SHARE, _WITH_OUTPUTS = 0.05, 0.01


class ReducedSpace(NamedTuple):
    """Orthonormal ``vectors`` (n, K), and an equation's ``system`` on them.

    A grown space also has its ``singular`` values, and its number of ``factorizations``.
    """

    vectors: np.ndarray
    system: ReducedSystem
    singular_values: np.ndarray | None = None
    factorizations: int = 0


@dataclass(frozen=True, eq=False)
class EquationFamily:
    """The ``primal`` equation and the ``outputs``, over a ``box``. A linear output is its dual
    equation.

    ``shortfalls`` has words for each interpolant that misses its tolerance.
    ``precise`` says whether representers need `InnerProduct.precise_representers`.
    ``accuracy`` is the relative error of a generator that the tolerance would hardly notice.
    ``allowed`` (A,) is such a defect, for each term applied to a unit vector.
    """

    box: Box
    stability: StabilityResult
    product: InnerProduct
    primal: Equation
    outputs: Mapping[str, Equation | FullQuadratic | FullSensors]
    interpolated: bool
    shortfalls: list[str]
    precise: bool
    accuracy: float
    allowed: np.ndarray

    @classmethod
    def of(
        cls, discrete: Discretisation, values: np.ndarray, rtol: float, with_outputs: bool = True
    ) -> "EquationFamily":
        """The equations of a problem, for ``rtol`` at the samples ``values``. Collective."""
        stability, product = discrete.stability, discrete.product
        for note in stability.notes:
            warn_user(note)
        outputs = {name: _output(discrete, name) for name in discrete.outputs if with_outputs}
        bounds = stability.bound.bound_or_estimate(values)
        thetas = abs(
            discrete.primal_equation.thetas(values)[:, : len(discrete.primal_equation.matrices)]
        )
        # A generator's error counts by the size of the operator over its stability bound. The
        # largest bound stands for that size, unless the bound is weak everywhere.
        size = bounds.max()
        if not stability.bound.is_inf_sup:
            size = max(
                size, np.min(thetas @ _diagonal_ratios(product, discrete.primal_equation.matrices))
            )
        accuracy = 1e-3 * rtol * (bounds[bounds > 0].min() / size if bounds.max() > 0 else 1)
        reach = np.min(bounds[:, None] / (thetas + 1e-100), axis=0)
        precise = product.solvers.is_direct and product.distortion > 100 * accuracy
        return cls(
            discrete.box,
            stability,
            product,
            replace(discrete.primal_equation, least_squares=bool(stability.bound.is_inf_sup)),
            outputs,
            discrete.is_interpolated,
            discrete.interpolation_shortfalls(),
            bool(precise),
            accuracy,
            np.fmax(
                (_WITH_OUTPUTS if discrete.outputs else _DEFECT_SHARE) * rtol * reach / len(reach),
                0,
            ),
        )

    def whole(self) -> "EquationFamily":
        """A copy that each rank holds whole, and can work on alone. Collective."""
        outputs = {name: output.whole() for name, output in self.outputs.items()}
        product, primal = self.product.whole(), self.primal.whole()
        alone = replace(self, product=product, primal=primal, outputs=outputs)
        if self.can_sketch:
            vars(alone)["probes"] = np.vstack(allgather(self.product.comm, self.probes))
        return alone

    def anchored(self, path: tuple[int, ...]) -> "EquationFamily":
        """The same in that one of ``stability.cells`` that ``path`` leads to. Collective."""
        row, sigma, bound = self.stability.cells[path]
        thetas = self.primal.thetas(row[None])[0, : len(self.primal.matrices)]
        anchor = AnchorNorm(
            MeasuredInverse(self.product, linear_combination(thetas, self.primal.matrices)),
            sigma,
            thetas,
        )
        return replace(
            self, stability=StabilityResult(bound), primal=replace(self.primal, anchor_norm=anchor)
        )

    @property
    def duals(self) -> dict[str, Equation]:
        """The dual equations that need a space of their own."""
        own = (name for name in self.outputs if name not in self._twins)
        return {name: o for name in own if isinstance(o := self.outputs[name], Equation)}

    @cached_property
    def _twins(self) -> dict[str, tuple[float, np.ndarray]]:
        """The imaginary parts whose loads are +-i times those of their real parts: that sign,
        and bounds on the difference. Their dual spaces are then that multiple too. Collective."""
        twins = {}
        for name, real in self.outputs.items() if self.product.dofs.space.rows_per_dof == 2 else ():
            imag = self.outputs.get(name + IMAGINARY_SUFFIX)
            if not (isinstance(real, Equation) and isinstance(imag, Equation)):
                continue
            for sign in (1.0, -1.0) if real.loads.shape == imag.loads.shape else ():
                gaps = self.product.crude_dual_norms(imag.loads - sign * times_i(real.loads))
                if (gaps <= real.load_rounding).all():
                    twins[name + IMAGINARY_SUFFIX] = (
                        sign,
                        gaps + abs(imag.load_rounding - real.load_rounding),
                    )
        return twins

    def _twin(self, name: str, duals: Mapping[str, ReducedSpace]) -> ReducedSpace:
        (sign, gaps), real = self._twins[name], duals[name.removesuffix(IMAGINARY_SUFFIX)]
        defect = real.system.defects + np.pad(gaps, (0, len(real.system.defects) - len(gaps)))
        return ReducedSpace(sign * times_i(real.vectors), replace(real.system, defects=defect))

    @property
    def can_sketch(self) -> bool:
        """Whether a sketch is sharp enough, and its solves are cheap."""
        return self.product.solvers.is_direct and not (self.precise or self.primal.least_squares)

    @cached_property
    def probes(self) -> np.ndarray:
        """Those of a `Sketch`, which all spaces share. Collective."""
        return sketch.draw_probes(self.product)

    @property
    def has_probes(self) -> bool:
        """Whether they are paid for."""
        return "probes" in vars(self)

    def projected(self, vectors: np.ndarray) -> ReducedSpace:
        """The primal system on the orthonormal ``vectors`` (n, K). Collective."""
        return ReducedSpace(
            vectors,
            project_equation(self.product, self.primal, vectors, self.precise, self.accuracy),
        )

    def samples(self, equation: Equation, values: np.ndarray) -> Samples:
        """The thetas of ``equation`` at ``values``, which need a positive coercivity bound."""
        samples = Samples.at(self.box, equation.thetas, self.stability.bound, values)
        return samples.require_stable(
            self.box, "Narrow the parameter ranges, or state `coercivity`."
        )

    def yardstick(self, lifts: ExtensionNorms) -> ExtensionNorms:
        """The ``lifts`` as they count in the norm that the samples' errors are held against."""
        return lifts

    def blocks(self, primal: ReducedSpace, duals: Mapping[str, ReducedSpace]) -> ReducedProblem:
        """The problem on these spaces, without its fields. Collective."""
        comm, vectors = self.product.comm, primal.vectors
        outputs: dict[str, ReducedOutput] = {}
        for name, equation in self.outputs.items():
            if not isinstance(equation, Equation):
                outputs[name] = equation.on(self.product, vectors)
                continue
            psi, system, *_ = duals[name] if name in duals else self._twin(name, duals)
            coupling = [
                self.primal.loads.T @ psi,
                *(vectors.T @ (A @ psi) for A in equation.matrices),
            ]
            outputs[name] = LinearOutput(
                equation.thetas,
                system,
                global_sum(comm, equation.loads.T @ vectors),
                global_sum(comm, np.vstack(coupling)),
                equation.offset_defect,
            )
        return ReducedProblem(
            self.box,
            self.primal.thetas,
            primal.system,
            self.primal.extension_norms_on(self.product, vectors),
            self.stability.bound,
            outputs,
            self.interpolated,
            is_complex=self.product.dofs.space.rows_per_dof == 2,
        )


def _diagonal_ratios(product: InnerProduct, matrices: Sequence[Matrix]) -> np.ndarray:
    """The mean ratio of each matrix's diagonal to that of the inner product. Collective."""
    diagonal = product.matrix.diagonal()
    sums = [np.sum(abs(matrix.diagonal()) / diagonal) for matrix in matrices]
    return global_sum(product.comm, sums) / product.dofs.size


def _output(discrete: Discretisation, name: str) -> Equation | FullQuadratic | FullSensors:
    output = discrete.outputs[name]
    if output.sensor_rows is not None:
        return FullSensors.of(discrete, output)
    if output.is_quadratic:
        return FullQuadratic.of(discrete, output)
    return replace(
        discrete.dual_equation(name), least_squares=bool(discrete.stability.bound.is_inf_sup)
    )
