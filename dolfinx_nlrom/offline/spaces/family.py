"""The equations of a problem that need a reduced space, with all that growing one takes.

These are the primal equation, and the dual equation of each linear output. They share an operator,
an inner product and a stability bound. The family is the result of the stability stage of `reduce`,
and the input of the basis stage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...common.warning import warn_user
from ...online.extension_norms import ExtensionNorms
from ...online.reduced_system import ReducedSystem
from ...parameters.box import Box
from ...parameters.cell_tree import Path
from ...training.samples import Samples
from ..affine.equations import AnchorNorm, Equation
from ..discrete.matrix import Matrix, linear_combination
from ..discrete.parallel import allgather, global_sum
from ..problems.discretisation import Discretisation
from ..solvers.inner_product import InnerProduct
from ..solvers.inverse import MeasuredInverse
from ..stability.result import StabilityResult
from .certificates import ProbeSupply
from .imaginary_duals import RotatedDual, find_rotated_duals
from .projection.projected_outputs import FullLinear, FullStationaryOutput, full_output
from .projection.projector import project_equation
from .tuning import BasisTuning, GrowthTuning

# Representers are computed precisely once the inner product's distortion exceeds the relative error
# that the tolerance would notice by this factor. The distortion is a worst case, and seldom met.
_DISTORTION_MARGIN = 100
# This keeps a quotient finite where a theta is zero, and far enough below overflow to be scaled.
_TINY = 1e-100


class ReducedSpace(NamedTuple):
    """A basis of K vectors, with an equation projected on it.

    Attributes:
        vectors: The basis as orthonormal columns, on this rank's n free dofs, shape (n, K).
        system: The projected equation.
        singular_values: The importance (K,) of each vector, if the space was grown.
        factorizations: How many operators were factored to grow it.
    """

    vectors: np.ndarray
    system: ReducedSystem
    singular_values: np.ndarray | None = None
    factorizations: int = 0


class ProjectionAccuracy(NamedTuple):
    """How accurately the residual terms have to be projected, for a given tolerance.

    Whatever error remains is measured and added to the bound. So these only save work.

    Attributes:
        relative_error: A relative error of the residual terms that the tolerance would not notice.
        allowed_defects: The defect that each term of the operator may have when it is applied to a
            unit vector, shape (terms,).
        is_precise: Whether rounding is so large that `InnerProduct.precise_representers` is needed.
    """

    relative_error: float
    allowed_defects: np.ndarray
    is_precise: bool


@dataclass(frozen=True, eq=False)
class EquationFamily:
    """The primal equation and the outputs of a problem, over a box of parameter values.

    Attributes:
        box: The parameter values to serve.
        stability: The stability bound, by which residuals become error bounds.
        product: The inner product, with the solvers.
        primal: The equation of the solution less its Dirichlet extensions.
        outputs: The outputs by name. A linear one holds its dual equation.
        is_interpolated: Whether empirical interpolation has made the problem affine.
        interpolation_shortfalls: Words for each interpolant that misses its tolerance.
        accuracy: How accurately to project.
        tuning: The tuning of the basis stage.
        probes: The random probes that steer the spaces, and those that certify them.
    """

    box: Box
    stability: StabilityResult
    product: InnerProduct
    primal: Equation
    outputs: Mapping[str, FullStationaryOutput]
    is_interpolated: bool
    interpolation_shortfalls: list[str]
    accuracy: ProjectionAccuracy
    tuning: BasisTuning
    probes: ProbeSupply

    @classmethod
    def of(
        cls,
        discrete: Discretisation,
        values: np.ndarray,
        rtol: float,
        tuning: BasisTuning,
        with_outputs: bool = True,
        probes: ProbeSupply | None = None,
    ) -> "EquationFamily":
        """Bound the stability of a problem, and gather its equations. Collective.

        Args:
            discrete: The problem.
            values: Samples, one in each row, from which the needed accuracy is judged.
            rtol: The relative error bound that the spaces are to meet.
            tuning: The tuning of the basis stage.
            with_outputs: Whether to include the outputs.
            probes: Supplies random probes. By default all spaces get exact norms.
        """
        stability = discrete.stability  # The first read runs `stability.chooser`.
        for note in stability.notes:
            warn_user(note)
        outputs = {name: full_output(discrete, name) for name in discrete.outputs if with_outputs}
        return cls(
            box=discrete.box,
            stability=stability,
            product=discrete.product,
            primal=replace(discrete.primal_equation, least_squares=stability.bound.is_inf_sup),
            outputs=outputs,
            is_interpolated=discrete.is_interpolated,
            accuracy=_needed_accuracy(discrete, values, rtol, tuning.growth),
            interpolation_shortfalls=discrete.interpolation_shortfalls(),
            tuning=tuning,
            probes=probes or ProbeSupply(tuning.probes),
        )

    def replicated(self) -> "EquationFamily":
        """A copy that each rank holds whole, and can work on alone. Collective."""
        outputs = {name: output.replicated() for name, output in self.outputs.items()}
        product, primal = self.product.replicated(), self.primal.replicated()
        probes = ProbeSupply(self.tuning.probes)
        if self.probes.steering is not None:
            whole = np.vstack(allgather(self.product.comm, self.probes.steering))
            probes.steering = np.asfortranarray(whole)
        return replace(self, product=product, primal=primal, outputs=outputs, probes=probes)

    def in_anchor_cell(self, path: Path) -> "EquationFamily":
        """The family in one cell of an inf-sup proof, whose anchor gives a sharper residual norm.

        The anchor's operator is factored here, and `release_anchor` frees it. Collective.
        """
        point, least_singular_value, bound = self.stability.cells[path]
        thetas = self.primal.thetas(point[None])[0, : len(self.primal.matrices)]
        inverse = MeasuredInverse(self.product, linear_combination(thetas, self.primal.matrices))
        primal = replace(self.primal, anchor_norm=AnchorNorm(inverse, least_singular_value, thetas))
        return replace(self, stability=StabilityResult(bound), primal=primal)

    @property
    def central_point(self) -> np.ndarray:
        """The parameter values (S,) of the first preconditioner for the whole box."""
        kept = self.stability.anchor_factor
        return self.box.centre[0] if kept is None else kept.point

    def release_anchor(self) -> None:
        """Free the factor that `in_anchor_cell` has made, if there is one. Collective."""
        if self.primal.anchor_norm:
            self.primal.anchor_norm.inverse.release()

    @cached_property
    def rotated_duals(self) -> dict[str, RotatedDual]:
        """The imaginary parts of outputs that reuse the dual space of the real part. Collective."""
        return find_rotated_duals(self.product, self._all_duals)

    @property
    def duals(self) -> dict[str, Equation]:
        """The dual equations that need a space of their own, by output. Collective."""
        rotated = self.rotated_duals
        return {name: dual for name, dual in self._all_duals.items() if name not in rotated}

    @property
    def _all_duals(self) -> dict[str, Equation]:
        outputs = self.outputs.items()
        return {name: output.dual for name, output in outputs if isinstance(output, FullLinear)}

    @property
    def can_sketch(self) -> bool:
        """Whether a sketch may steer growth. A solution of least residual needs exact norms."""
        return not self.primal.least_squares

    def with_exact_norms(self) -> Self:
        """Return a copy whose spaces are never certified by probes, so that charts can use them."""
        return replace(self, probes=ProbeSupply(self.tuning.probes, steering=self.probes.steering))

    def samples(self, equation: Equation, values: np.ndarray) -> Samples:
        """Evaluate the thetas of ``equation`` and the stability bound at each row of ``values``.

        Values at which the bound is not positive are refused.
        """
        samples = Samples.at(self.box, equation.thetas, self.stability.bound, values)
        cure = "Narrow the parameter ranges, or state `coercivity`."
        return samples.require_stable(self.box, cure)

    def can_serve(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` meet the constraint, and have a proved stability bound."""
        can_serve = self.box.allows(values)
        can_serve[can_serve] = self.stability.bound.evaluate(values[can_serve]).is_proved
        return can_serve

    def extension_norms(self, equation: Equation, vectors: np.ndarray) -> ExtensionNorms:
        """The Dirichlet extensions beside the basis ``vectors``, as the samples' norms count them.

        Collective.
        """
        return equation.extension_norms_on(self.product, vectors)

    def given_space(self, vectors: np.ndarray) -> ReducedSpace:
        """Project the primal equation on the user's orthonormal ``vectors``. Collective."""
        accuracy = self.accuracy
        system = project_equation(
            self.product, self.primal, vectors, accuracy.is_precise, accuracy.relative_error
        )
        return ReducedSpace(vectors, system)


def _needed_accuracy(
    discrete: Discretisation, values: np.ndarray, rtol: float, tuning: GrowthTuning
) -> ProjectionAccuracy:
    """Judge from the samples ``values`` how accurately ``rtol`` needs the projection. Collective.

    A relative error of the residual terms reaches the bound multiplied by the operator's size over
    its stability bound.
    """
    product, equation, bound = discrete.product, discrete.primal_equation, discrete.stability.bound
    stability = bound.evaluate(values).values
    thetas = abs(equation.thetas(values)[:, : len(equation.matrices)])

    # The largest stability bound stands for the operator's size, unless it is weak everywhere.
    operator_size = stability.max()
    if not bound.is_inf_sup:
        sizes_from_diagonals = thetas @ _diagonal_ratios(product, equation.matrices)
        operator_size = max(operator_size, sizes_from_diagonals.min())
    relative_error = tuning.negligible_share * rtol
    if stability.max() > 0:
        relative_error *= stability[stability > 0].min() / operator_size

    # A defect d of a term adds |theta| d / stability to the relative bound.
    share = tuning.defect_share_with_outputs if discrete.outputs else tuning.defect_share
    stability_per_theta = np.min(stability[:, None] / (thetas + _TINY), axis=0)
    allowed_defects = np.fmax(share * rtol * stability_per_theta / len(equation.matrices), 0)

    is_distorted = product.distortion > _DISTORTION_MARGIN * relative_error
    is_precise = bool(product.solvers.is_direct and is_distorted)
    return ProjectionAccuracy(relative_error, allowed_defects, is_precise)


def _diagonal_ratios(product: InnerProduct, matrices: Sequence[Matrix]) -> np.ndarray:
    """The mean ratio of each matrix's diagonal to that of the inner product. Collective."""
    diagonal = product.matrix.diagonal()
    sums = [np.sum(abs(matrix.diagonal()) / diagonal) for matrix in matrices]
    return global_sum(product.comm, sums) / product.dofs.size
