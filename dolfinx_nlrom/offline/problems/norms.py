"""The shared step that chooses the inner product: the user's own, or one from the operator.

Errors are measured in the norm of the inner product, and residuals in its dual norm. The default is
the symmetric part of ``a`` at the centre of the parameter box, in which the coercivity constant is
one there. Either way the matrix must be proved positive definite. If it is not, the refusal comes
with advice on the likely cause.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...common.warning import warn_user
from ...parameters.expressions import Program
from ..affine.terms import AffineSum
from ..discrete.assembly.assembled_form import AssembledForm
from ..discrete.dofs import Dofs
from ..discrete.parallel import agreed, global_any
from ..solvers.choice import SolverFactory
from ..solvers.costs import Workload
from ..solvers.inner_product import InnerProduct
from ..solvers.linear_solver import SolverError
from ..stability import advice
from .arguments import ProblemArguments

# The errors with which a form is refused as an inner product.
REFUSALS = (ValueError, SolverError)
_DEFAULT_NAME = "The symmetric part of `a` at the centre of the parameter box"


class ChosenNorm(NamedTuple):
    """The inner product of a problem.

    Attributes:
        product: Its matrix on the free dofs, proved definite, with a solver.
        form: The symmetric form, which also has its action on the Dirichlet data.
    """

    product: InnerProduct
    form: AssembledForm


class NormChooser:
    """Makes inner products for one problem. All methods are collective.

    `choose` is the whole step for a problem whose operator gives a norm. A class with another
    default builds its own step from the other methods.

    Args:
        arguments: They have the user's ``petsc_options``, and the tuning of the solvers.
        dofs: The free dofs.
        operator: The terms of ``a``. The inner product takes over their allowance.
    """

    def __init__(self, arguments: ProblemArguments, dofs: Dofs, operator: AffineSum) -> None:
        self._petsc_options = arguments.petsc_options or {}
        self._tuning = arguments.tuning.solvers
        self._dofs = dofs
        self._operator = operator
        self._is_transient = bool(arguments.further_forms)

    def choose(self, user_norm: AffineSum | None) -> ChosenNorm:
        """Return the ``user_norm``, or the default if that is None. A refusal has advice."""
        dofs = self._dofs
        if user_norm is None:
            with self.with_advice(
                lambda: advice.on_default_norm(dofs, self.at_centre(self._operator, "`a`").free)
            ):
                return self.default()

        form = self.at_centre(user_norm, "inner_product")
        with self.with_advice(lambda: advice.on_user_norm(dofs, form.free)):
            product = self.prove_definite(form, "inner_product")
        return ChosenNorm(product, form if form.free.is_symmetric else form.symmetric_part())

    def default(self) -> ChosenNorm:
        """Return the symmetric part of the operator at the midpoint of the box, or at its centre.

        The two differ only if the constraint leaves the midpoint out. The centre is then a point
        deep inside the constraint. A refusal has no advice.
        """
        box = self._operator.box
        midpoint, centre = box.midpoint[0], box.centre[0]
        if box.allows(box.midpoint)[0]:
            return self._symmetric_part_at(midpoint, _DEFAULT_NAME)
        # The midpoint need not give a norm. Where it does, the constraint leaves the norm alone.
        with contextlib.suppress(*REFUSALS), agreed(self._dofs.comm):
            return self._symmetric_part_at(midpoint, _DEFAULT_NAME)
        name = f"The symmetric part of `a` at {box.describe(centre)}"
        return self._symmetric_part_at(centre, name)

    def at_centre(self, terms: AffineSum, name: str) -> AssembledForm:
        """Return the sum of ``terms`` at the centre of the box. Messages call it ``name``."""
        return _assembled_at(terms, self._operator.box.centre[0], name)

    def prove_definite(self, form: AssembledForm, name: str) -> InnerProduct:
        """Return ``form`` as an inner product, or refuse it by its ``name``, with no advice."""
        work = self._expected_work()
        solvers = SolverFactory(self._dofs, form.free, self._petsc_options, self._tuning, work)
        product = InnerProduct(form.free, solvers, self._operator.allowance, name, cure="")
        if product.risk == 1:
            warn_user(
                f"{name} cannot be proved definite: no factor fits, and CG with GAMG does not "
                "converge. Solutions will not be certified. Give petsc_options that suit CG."
            )
        return product

    @contextlib.contextmanager
    def with_advice(self, find_cause: Callable[[], str]) -> Iterator[None]:
        """Add words on the cause to a refusal that is raised inside the block.

        ``find_cause`` may be costly and collective. It is called only after a refusal, and then on
        all ranks.
        """
        try:
            with agreed(self._dofs.comm):
                yield
        except REFUSALS as error:
            raise type(error)(f"{str(error).strip()} {find_cause()}".strip()) from None

    def _expected_work(self) -> Workload:
        """Guess what a reduction will solve, from the kind of the operator and its parameters."""
        operator, tuning = self._operator, self._tuning
        if not operator.split_terms:
            return tuning.long_reduction
        matrices = [term.form.free for term in operator.split_terms]
        diagonal = sum(abs(matrix.diagonal()) for matrix in matrices)
        is_saddle_point = not operator.non_affine and global_any(self._dofs.comm, diagonal == 0)
        is_definite = not is_saddle_point and all(matrix.is_symmetric for matrix in matrices)
        work = tuning.long_reduction._replace(is_definite=is_definite)
        if self._is_transient or is_saddle_point or operator.non_affine:
            return work
        thetas = Program.of([term.theta for term in operator.split_terms])
        parameter_count = len(thetas.parameters_read_by(len(thetas)))
        if parameter_count < len(tuning.loads_by_parameters):
            return work._replace(loads=tuning.loads_by_parameters[parameter_count])
        return work

    def _symmetric_part_at(self, row: np.ndarray, name: str) -> ChosenNorm:
        form = _assembled_at(self._operator, row, "`a`").symmetric_part()
        return ChosenNorm(self.prove_definite(form, name), form)


def _assembled_at(terms: AffineSum, row: np.ndarray, name: str) -> AssembledForm:
    """Return the sum of ``terms`` at one ``row`` of parameter values, which must have a term."""
    form = terms.assembled_at(row)
    if form is None:
        raise ValueError(f"{name} is zero. Check its coefficients and the tags of its measures.")
    return form
