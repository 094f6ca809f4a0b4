"""The discretised problem, as the stages take it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from ...common.warning import warn_user
from ...online.stability_bound import StabilityBound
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
from ..discrete.parallel import agreed, collective_call, require_same
from ..solvers.factor import SolverError
from ..solvers.inner_product import InnerProduct
from ..stability import advice
from ..stability.coercive import coercivity
from ..stability.inf_sup import routes
from ..stability.result import StabilityResult
from ..stability.tuning import StabilityTuning

# An error relative to a coefficient's peak is allowed this share of the bound's tolerance.
_INTERPOLATION_SHARE = 2e-3


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Everything that `AffineProblem` has assembled. What is derived is computed on first use.

    Attributes:
        box: The parameters.
        operator: The terms of ``a``.
        load: The terms of ``L``.
        outputs: The terms of each output, by name.
        written_outputs: The same as the user wrote them, for `validate`.
        product: The inner product, with its solvers and dofs.
        lifts: The Dirichlet data, extended into the domain.
        check: The self-check, which knows the scale of each term's rounding.
        stated: The user's own coercivity bound, or None.
        free_tol: Whether the user has left the tolerance of interpolation to the package.
        own_norm: Whether the inner product is the user's, so that the problem need not be coercive.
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

    @property
    def is_interpolated(self) -> bool:
        """Whether any term, or the data, is only approximated by its affine terms."""
        return self.extensions.data_errors is not None or any(s.non_affine for s in self.sums)

    @property
    def sums(self) -> list[AffineSum]:
        """The operator, the load, and the parts of each output."""
        outputs = (terms for o in self.outputs.values() for terms in (o.linear, o.bilinear))
        return [self.operator, self.load, *outputs]

    def with_interpolation_for(self, rtol: float, values: np.ndarray) -> Self:
        """The same, interpolated as finely as ``rtol`` needs at ``values``. Collective.

        A tolerance that the user has given stays. An operator's error counts over the coercivity,
        so the tolerance is lowered once more where that is small.
        """
        if not (self.is_interpolation_tol_free and self.is_interpolated):
            return self
        first = self.interpolated_to(_INTERPOLATION_SHARE * rtol)
        errors = Program.of([first.operator_error])(values)[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.max(errors / first.stability.bound.bound_or_estimate(values)) / (0.1 * rtol)
        if excess <= 1 or first.interpolation_shortfalls():
            return first
        return self.interpolated_to(first.operator.interpolation_tol / (3 * np.fmin(excess, 1e4)))

    def interpolated_to(self, tol: float) -> Self:
        """The same with this tolerance of interpolation."""
        tol = max(tol, 1e-13)
        operator, load = (
            replace(self.operator, interpolation_tol=tol),
            replace(self.load, interpolation_tol=tol),
        )
        outputs = {
            name: output.with_interpolation_tol(tol) for name, output in self.outputs.items()
        }
        return replace(self, operator=operator, load=load, outputs=outputs)

    def interpolation_shortfalls(self) -> list[str]:
        """Words for each interpolant that misses its tolerance. Collective."""
        return [part.shortfall for s in self.sums for part in s.interpolants if part.shortfall]

    def warn_of_shortfalls(self) -> None:
        """Warn of those, at the caller of a public function. Collective."""
        for reached in self.interpolation_shortfalls():
            warn_user(
                f"{reached}, not interpolation_tol = {self.operator.interpolation_tol:g}. The error bound "
                "includes this. Narrow the ranges, or smooth the coefficient."
            )

    @cached_property
    def stability(self) -> StabilityResult:
        """The coercivity bound if there is one, else an inf-sup bound in the user's norm.

        Collective.
        """
        with collective_call(self.comm):
            product, operator = self.product, self.operator
            if self.stated_coercivity is not None:
                return StabilityResult(
                    coercivity.checked(product, self.box, operator, self.stated_coercivity)
                )
            if not self.has_user_norm:
                return self._coercive_or_refused()
            if not coercivity.fails_at_centre(product, operator):
                with suppress(coercivity.Unbounded, SolverError), agreed(self.comm):
                    return self._coercive()
            return routes.bounded(product, operator)

    def _coercive(self) -> StabilityResult:
        return self.noted(coercivity.automatic(self.product, self.operator, self.self_check))

    def _coercive_or_refused(self) -> StabilityResult:
        try:
            with agreed(self.comm):
                return self._coercive()
        except advice.Unbounded as error:
            cure = advice.on_lost_coercivity(self.dofs, self.operator)
            raise advice.Unbounded(error.verdict, error.where, cure) from None

    def noted(self, found: StabilityBound) -> StabilityResult:
        """A coercivity bound, with a warning if it is an estimate."""
        note = (
            "The coercivity bound is an estimate, because no factor fits and CG could not prove "
            "it. Solutions will not be certified unless you state `coercivity`."
        )
        return StabilityResult(found, [note] * (not found.rigorous and self.product.risk < 1))

    @cached_property
    def operator_error(self) -> Expression:
        """An estimate of what interpolation leaves out of the operator. Collective."""
        return self.operator.interpolation_error(self.product)

    @cached_property
    def primal_equation(self) -> Equation:
        """The equation of the solution less its lifts. Collective."""
        error = self.operator_error
        return equations.primal_equation(
            self.operator, self.load, self.extensions, error, self.self_check
        )

    def dual_equation(self, name: str) -> Equation:
        """The dual equation of the output called ``name``. Collective."""
        error = self.operator_error
        return equations.dual_equation(
            self.operator, self.outputs[name], self.extensions, error, self.self_check
        )

    def parse_values(self, values: Values, argument: str) -> ParsedValues:
        """`Box.parse` for values that all ranks must share. Collective."""
        with agreed(self.comm):
            array, shape = self.box.parse(values, argument)
            require_same(self.comm, **{argument: array})
        return array, shape

    def full_order_solutions(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The free parts (n,) of the full-order solutions at ``values``, one after the other."""
        return full_order.solutions(self.operator, self.load, self.extensions, self.box, values)
