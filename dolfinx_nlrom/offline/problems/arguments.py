"""The arguments of a problem, as the user gave them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

from dolfinx import fem

from ..discrete import unstable
from ..discrete.compiler_options import CompilerOptions
from ..discrete.prescribed.conditions import BcsArgument
from ..solvers.krylov import PetscOptions
from ..symbolic.forms import Terms
from ..symbolic.inspection import Scalar
from ..symbolic.parameter import Parameter
from ..symbolic.parameter_lists import ConstraintLike
from .tuning import ProblemTuning


class _Unset(float):
    """A default that can be told, by identity, from the same number given by the user."""


# The default of ``interpolation_tol``. With it, `reduce` chooses the tolerance to suit its rtol.
UNSET_TOL = _Unset(1e-6)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProblemArguments:
    """The arguments that every problem class has. Nothing in them has been checked yet.

    The fields are the arguments of `AffineProblem`, and the problem's ``tuning``. A class with more
    arguments adds them in a subclass. It shows them to the shared steps by overriding
    `further_forms`, `further_data` and `declared_parameters`.
    """

    a: Terms
    L: Terms
    bcs: BcsArgument | None
    parameters: Sequence[Parameter]
    constraint: ConstraintLike | None
    inner_product: Terms | None
    coercivity: Scalar | None
    reference: fem.Function | None
    outputs: Mapping[str, Terms] | None
    u: fem.Function | None
    interpolation_tol: float
    petsc_options: PetscOptions | None
    form_compiler_options: Mapping[str, object] | None
    jit_options: Mapping[str, object] | None
    tuning: ProblemTuning

    @property
    def further_forms(self) -> dict[str, Terms]:
        """The bilinear forms that the class requires beside ``a``, by the name of the argument."""
        return {}

    @property
    def further_data(self) -> dict[str, object]:
        """The other arguments of the class that can hold Functions and Constants, by name."""
        return {}

    @property
    def declared_parameters(self) -> list[object]:
        """Whatever the user listed as parameters or as inputs."""
        return as_list(self.parameters)

    @property
    def data(self) -> dict[str, object]:
        """All arguments that can hold Functions and Constants, by name."""
        return {
            "a": self.a,
            "L": self.L,
            "bcs": self.bcs,
            "inner_product": self.inner_product,
            "reference": self.reference,
            **self.further_forms,
            **self.further_data,
            "outputs": self.outputs,
        }

    @property
    def compiler_options(self) -> CompilerOptions:
        """The keywords for ``fem.form`` and ``fem.Expression``."""
        return {
            "form_compiler_options": self.form_compiler_options,
            "jit_options": self.jit_options,
        }

    @property
    def is_interpolation_tol_free(self) -> bool:
        """Whether the user has left the tolerance of interpolation to the package."""
        return self.interpolation_tol is UNSET_TOL

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the parameters' mesh, or ``COMM_SELF`` if there is no Parameter.

        It is known before any form has been read, so that even the first errors reach all ranks.
        """
        for parameter in self.declared_parameters:
            if isinstance(parameter, Parameter):
                return unstable.communicator(parameter)
        return MPI.COMM_SELF


def as_list(argument: object) -> list[object]:
    """Return the items of an ``argument`` that is a sequence, or else a list of it alone."""
    return list(argument) if isinstance(argument, Sequence) else [argument]
