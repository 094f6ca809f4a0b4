"""What `reduce` asks of a class of problem: four stages, each fed by those before it."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from ...models.model import Model
from ...online.reduced_problem import ReducedProblem
from ..spaces.family import EquationFamily

Family = TypeVar("Family", bound=EquationFamily)
Spaces = TypeVar("Spaces")


class Stages(ABC, Generic[Family, Spaces]):
    """A run of `reduce` on one problem. All methods are collective.

    The constructor of a subclass takes the discretisation and the `ReductionRequest`. It checks the
    arguments, and draws the first samples. The stages assume equations A(mu) u = f(mu), whose error
    is bounded by a residual over a stability constant.
    """

    @abstractmethod
    def bound_stability(self) -> Family:
        """Stage 1. Find a lower bound of the stability constant, which makes residuals bounds.

        Returns the equations that need a space, together with that bound.
        """

    @abstractmethod
    def build_basis(self, family: Family) -> Spaces:
        """Stage 2. Grow spaces whose reduced solutions meet the tolerance, or take the user's.

        A space comes with its own equation projected on it, since that steers its growth.
        """

    @abstractmethod
    def project(self, family: Family, spaces: Spaces) -> ReducedProblem:
        """Stage 3. Project the whole problem, with its outputs and Dirichlet data, on the spaces.

        The result holds all that a query needs.
        """

    @abstractmethod
    def represent(self, family: Family, spaces: Spaces, blocks: ReducedProblem) -> Model:
        """Stage 4. Choose how a query finds its solution in the basis, and return that model.

        The choice is checked on fresh parameter values. If it misses the tolerance, a warning says
        what was reached, and why.
        """
