"""A stationary problem after assembly, in the form that the stages of `reduce` take.

The public `AffineProblem` holds a `Discretisation`, and so hides it from the user. The stages ask
it for its stability bound, its equations and its full-order solutions.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from ...common.timing import timed_step
from ...common.warning import warn_user
from ...parameters.box import Box
from ...parameters.expressions import Expression, Program
from ...parameters.queries import ParsedValues, Values
from ..affine import equations, full_order
from ..affine.equations import Equation
from ..affine.extensions import DirichletExtensions
from ..affine.functionals import Functional
from ..affine.self_check import SelfCheck
from ..affine.terms import AffineSum
from ..affine.written_outputs import WrittenOutputs
from ..discrete.assembly.assembler import Assembler
from ..discrete.dofs import Dofs
from ..discrete.parallel import agreed, require_same
from ..solvers.inner_product import InnerProduct
from ..stability.chooser import choose_stability
from ..stability.result import StabilityResult
from ..stability.stability_problem import StabilityProblem
from ..stability.tuning import StabilityTuning

# Below this tolerance, an interpolant would only fit the rounding of its coefficient.
_LEAST_INTERPOLATION_TOL = 1e-13


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Everything that `AffineProblem` has assembled. What is derived is computed on first use.

    In shapes, n is the number of this rank's free dofs, and S that of the parameters.

    Attributes:
        box: The parameters, with their ranges and their constraint.
        operator: The terms of ``a``.
        load: The terms of ``L``.
        outputs: The terms of each output, by name.
        written_outputs: The outputs as the user wrote them, for `validate`.
        product: The inner product, with its solvers and dofs.
        extensions: The Dirichlet data, extended into the domain.
        self_check: The self-check, which knows the scale of each term's rounding.
        stated_coercivity: The user's own coercivity bound, or None.
        is_interpolation_tol_free: Whether the user has left the tolerance of interpolation to the
            package.
        has_user_norm: Whether the inner product is the user's, so that the problem need not be
            coercive.
        stability_tuning: How much work goes into the stability bound.
        construction_seconds: This rank's time in each step of the problem's construction.
    """

    box: Box
    operator: AffineSum
    load: AffineSum
    outputs: Mapping[str, Functional]
    written_outputs: WrittenOutputs
    product: InnerProduct
    extensions: DirichletExtensions
    self_check: SelfCheck
    stated_coercivity: Expression | None
    is_interpolation_tol_free: bool
    has_user_norm: bool
    stability_tuning: StabilityTuning
    construction_seconds: dict[str, float] = field(default_factory=dict, kw_only=True)

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.product.comm

    @property
    def dofs(self) -> Dofs:
        """The free and the constrained dofs."""
        return self.product.dofs

    @property
    def assembler(self) -> Assembler:
        """Assembles further forms on these dofs."""
        return self.self_check.assembler

    @cached_property
    def stability(self) -> StabilityResult:
        """A lower bound of the coercivity constant, or else of the inf-sup constant. Collective."""
        with timed_step("stability"):
            return choose_stability(self._stability_problem())

    @cached_property
    def primal_equation(self) -> Equation:
        """The equation of the solution less its Dirichlet extensions. Collective."""
        return equations.primal_equation(
            self.operator, self.load, self.extensions, self.operator_error, self.self_check
        )

    def dual_equation(self, name: str) -> Equation:
        """Return the dual equation of the output called ``name``. Collective."""
        return equations.dual_equation(
            self.operator, self.outputs[name], self.extensions, self.operator_error, self.self_check
        )

    def parse_values(self, values: Values, argument: str) -> ParsedValues:
        """Parse the user's parameter ``values``, which must be the same on all ranks. Collective.

        The result is that of `Box.parse`. Messages call the values ``argument``.
        """
        with agreed(self.comm):
            parsed = self.box.parse(values, argument)
            require_same(self.comm, **{argument: parsed[0]})
        return parsed

    def full_order_solutions(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the free part (n,) of the solution at each row of ``values`` (m, S). Collective."""
        return full_order.solutions(self.operator, self.load, self.extensions, self.box, values)

    @property
    def is_interpolated(self) -> bool:
        """Whether any term, or the data, is only approximated by its affine terms."""
        has_interpolated_data = self.extensions.data_errors is not None
        return has_interpolated_data or any(terms.non_affine for terms in self._affine_sums())

    @cached_property
    def operator_error(self) -> Expression:
        """An estimate of the norm of what interpolation leaves out of the operator. Collective."""
        return self.operator.interpolation_error(self.product)

    def with_interpolation_for(self, rtol: float, values: np.ndarray) -> Self:
        """Return the problem interpolated as finely as ``rtol`` needs. Collective.

        A tolerance that the user has given stays. Otherwise it is a share of ``rtol``. An error in
        the operator counts over the stability bound. So where that is small at one of the parameter
        ``values`` (m, S), the tolerance is lowered once more.
        """
        if not (self.is_interpolation_tol_free and self.is_interpolated):
            return self
        tuning = self.self_check.translator.tuning
        trial = self._with_interpolation_tol(tuning.rtol_share * rtol)
        errors = Program.of([trial.operator_error])(values)[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            stability = trial.stability.bound.evaluate(values).values
            excess = np.max(errors / stability) / (tuning.operator_error_share * rtol)
        # An interpolant that misses this tolerance would miss a lower one too.
        if excess <= 1 or trial.interpolation_shortfalls():
            return trial
        reduction = tuning.retry_margin * np.fmin(excess, tuning.max_retry_excess)
        return self._with_interpolation_tol(trial.operator.interpolation_tol / reduction)

    def interpolation_shortfalls(self) -> list[str]:
        """Return words for each interpolant that misses its tolerance. Collective."""
        return [
            interpolant.shortfall
            for terms in self._affine_sums()
            for interpolant in terms.interpolants
            if interpolant.shortfall
        ]

    def warn_of_shortfalls(self) -> None:
        """Warn the user of each interpolant that misses its tolerance. Collective."""
        tol = self.operator.interpolation_tol
        for shortfall in self.interpolation_shortfalls():
            warn_user(
                f"{shortfall}, not interpolation_tol = {tol:g}. The error bound includes this. "
                "Narrow the ranges, or smooth the coefficient."
            )

    def _stability_problem(self) -> StabilityProblem:
        """Return what the strategies for a stability bound may read."""
        return StabilityProblem(
            product=self.product,
            operator=self.operator,
            self_check=self.self_check,
            tuning=self.stability_tuning,
            stated_coercivity=self.stated_coercivity,
            has_user_norm=self.has_user_norm,
        )

    def _affine_sums(self) -> list[AffineSum]:
        """Return the operator, the load, and the two parts of each output."""
        sums = [self.operator, self.load]
        for output in self.outputs.values():
            sums += [output.linear, output.bilinear]
        return sums

    def _with_interpolation_tol(self, tol: float) -> Self:
        """Return a copy with this tolerance of interpolation, in which nothing is derived yet."""
        tol = max(tol, _LEAST_INTERPOLATION_TOL)
        return replace(
            self,
            operator=replace(self.operator, interpolation_tol=tol),
            load=replace(self.load, interpolation_tol=tol),
            outputs={
                name: output.with_interpolation_tol(tol) for name, output in self.outputs.items()
            },
        )
