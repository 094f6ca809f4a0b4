"""The one place where benchmarks look inside a problem, to give baselines the same matrices."""

import ufl

from dolfinx_nlrom.offline.problem import discretisation_of
from dolfinx_nlrom.offline.solvers.factor import Factor
from dolfinx_nlrom.offline.spaces.basis import vectors_of
from dolfinx_nlrom.training.regression import regress
from dolfinx_nlrom.training.sampling import draw

__all__ = ["Factor", "Matrices", "draw", "regress", "vectors_of"]


class Matrices:
    """``problem`` on its free dofs. The SciPy matrices are whole on one rank only.

    Attributes:
        terms: The operator's terms.
        loads: The load's terms, as columns.
        thetas: Maps parameter values (n, S) to those of the terms, and then of the loads.
    """

    def __init__(self, problem):
        self._discrete = discrete = discretisation_of(problem)
        self.box, self.size = discrete.box, discrete.dofs.size
        self.iterative = not discrete.product.solvers.direct
        self.product = discrete.product.matrix.near
        equation = discrete.primal
        self.terms = [matrix.near for matrix in equation.matrices]
        self.symmetric = all(matrix.is_symmetric for matrix in equation.matrices)
        self.loads, self.thetas = equation.loads, equation.thetas

    def mass(self):
        assembler, V = self._discrete.assembler, self._discrete.dofs.space.V
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        return assembler(assembler.compile(form), "mass").free.near
