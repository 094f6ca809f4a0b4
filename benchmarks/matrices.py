"""The one place where benchmarks look inside a problem, to give baselines the same matrices."""

import numpy as np
import ufl

from dolfinx_nlrom.offline.discrete.complex_pairs import unpaired, unpaired_matrix
from dolfinx_nlrom.offline.environment import COMPLEX_BUILD
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.problems.transient_problem import (
    TransientProblem,
    transient_discretisation_of,
)
from dolfinx_nlrom.offline.solvers.factor import Factor
from dolfinx_nlrom.offline.spaces.basis import vectors_of
from dolfinx_nlrom.parameters.sampling import draw
from dolfinx_nlrom.training.manifold.snapshot_fit import prepare_snapshot_fit as regress

__all__ = [
    "COMPLEX_BUILD",
    "Factor",
    "Matrices",
    "draw",
    "inner_product_of",
    "regress",
    "vectors_of",
]


def inner_product_of(problem):
    """The `InnerProduct` of a stationary ``problem``, with its solvers."""
    return discretisation_of(problem).product


class Matrices:
    """``problem`` on its free dofs. The SciPy matrices are whole on one rank only.

    Attributes:
        terms: The operator's terms, and then those of a transient's mass.
        loads: The load's terms, as columns.
        thetas: Maps parameter values (n, S) to those of the terms, and then of the loads.
    """

    def __init__(self, problem):
        inside = (
            transient_discretisation_of
            if isinstance(problem, TransientProblem)
            else discretisation_of
        )
        self._discrete = discrete = inside(problem)
        self.box, self.size = discrete.box, discrete.dofs.size
        self.iterative = not discrete.product.solvers.is_direct
        self.product = discrete.product.matrix.local_block
        equation = discrete.primal_equation
        self.terms = [matrix.local_block for matrix in equation.matrices]
        self.symmetric = all(matrix.is_symmetric for matrix in equation.matrices)
        self.loads, self.thetas = equation.loads, equation.thetas

    def native(self):
        """The terms, the loads and the product, with complex entries if the problem has them."""
        if self._discrete.dofs.space.rows_per_dof == 1:
            return self.terms, self.loads, self.product
        return (
            [*map(unpaired_matrix, self.terms)],
            unpaired(self.loads),
            unpaired_matrix(self.product),
        )

    def solutions(self, values):
        """Full-order solutions less their Dirichlet extensions, as columns like those."""
        found = np.transpose(list(self._discrete.full_order_solutions(values)))
        return found if self._discrete.dofs.space.rows_per_dof == 1 else unpaired(found)

    def mass(self):
        assembler, V = self._discrete.assembler, self._discrete.dofs.space.V
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        return assembler.assemble_compiled(assembler.compile(form), "mass").free.local_block
