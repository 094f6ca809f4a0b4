"""pyMOR's certified greedy on a problem's own matrices, with the fastest solver found for it."""

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.bindings.scipy import ScipyLinearSolver, ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor

from harness import timed
from matrices import Factor

set_log_levels({"pymor": "ERROR"})


class Mumps(ScipyLinearSolver):
    """MUMPS, with the analysis and the last factor reused. pyMOR itself does not ship this."""

    def __init__(self, symmetric, ordering):
        super().__init__(check_finite=False)
        self.symmetric, self.ordering = symmetric, ordering
        self._state = {"factor": Factor(symmetric, ordering), "matrix": None}

    def _solve_impl(self, matrix, V, initial_guess, promoted_type):
        if matrix is not self._state["matrix"]:
            self._state["factor"].factorize(matrix.tocsr())
            self._state["matrix"] = matrix
        return self._state["factor"].solve(V)


def fastest_solver(matrix, symmetric, factorizations, solves):
    """The name and a maker of the solver that does this much work soonest."""
    makers = {
        "SuperLU, COLAMD": lambda: ScipySpSolveSolver(False, "COLAMD"),
        "SuperLU, MMD": lambda: ScipySpSolveSolver(False, "MMD_AT_PLUS_A"),
        "MUMPS, AMF": lambda: Mumps(symmetric, 2),
        "MUMPS, nested dissection": lambda: Mumps(symmetric, 7),
    }

    def work(solver):
        for k in range(factorizations):
            operator = NumpyMatrixOperator((1.0 + k) * matrix, solver=solver)
            for _ in range(solves):
                operator.apply_inverse(operator.range.ones())

    name = min(makers, key=lambda name: timed(lambda: work(makers[name]()))[0])
    return name, makers[name]


class Baseline:
    """Takes the thetas and the coercivity as plain Python functions of the parameter array."""

    def __init__(self, equation, thetas, loads, coercivity):
        self.equation, self.product = equation, equation.product
        self.size = len(equation.box.names)
        self.thetas, self.loads = [[self.functional(f) for f in fs] for fs in (thetas, loads)]
        self.coercivity = self.functional(coercivity)
        matrices, centre = equation.terms, equation.box.centre
        mu = {"mu": centre[0]}
        given = [f.mapping(mu) if callable(f) else f for f in self.thetas + self.loads]
        np.testing.assert_allclose(given, self.equation.thetas(centre)[0, : len(given)])
        example = sum(theta * matrix for theta, matrix in zip(given, matrices))
        symmetric = equation.symmetric
        self.snapshot_solver = fastest_solver(example, symmetric, 5, 1)
        self.product_solver = fastest_solver(self.product, True, 1, 30)

    def functional(self, function):
        if not callable(function):
            return function
        return GenericParameterFunctional(lambda mu: function(mu["mu"]), {"mu": self.size})

    def reduce(self, samples, atol):
        """The reduced model, and the number of snapshots."""
        terms = [NumpyMatrixOperator(matrix) for matrix in self.equation.terms]
        loads = [NumpyMatrixOperator(column[:, None]) for column in self.equation.loads.T]
        operator = LincombOperator(terms, self.thetas, solver=self.snapshot_solver[1]())
        full = StationaryModel(
            operator, loads[0] if self.loads == [1] else LincombOperator(loads, self.loads)
        )
        product = NumpyMatrixOperator(self.product.copy(), solver=self.product_solver[1]())
        reductor = CoerciveRBReductor(
            full, product=product, coercivity_estimator=self.coercivity, check_orthonormality=False
        )
        found = rb_greedy(
            full, reductor, [full.parameters.parse(row) for row in samples], atol=atol
        )
        return found["rom"], found["extensions"]
