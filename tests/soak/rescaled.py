"""The same problem in two systems of units has to give the same answers, bounds and verdicts."""

import re
import warnings
from types import SimpleNamespace

import numpy as np
from dolfinx import fem

import dolfinx_nlrom as nlrom

from .coupled import Coupled, Units
from .oracle import Oracle
from .transient import Stepping
from .trials import REFUSALS, TransientTrial

# Two models of one problem are grown alike, but not to the last vector.
LEEWAY = 30


class Converted:
    """A ``model`` of the problem ``scaled``, which takes and gives numbers without dimension."""

    def __init__(self, model, scaled, V):
        self.model, self.scaled, self.V, units = model, scaled, V, scaled.units
        self.norm_unit = np.sqrt(units.norm if scaled.has_norm else units.form)
        if scaled.is_transient:
            self.norm_unit /= np.sqrt(units.time)

    def values(self, values):
        return values / self.scaled.units.parameters[: values.shape[-1]]

    def outputs(self, by_name):
        return {name: value / self.scaled.units.outputs[name] for name, value in by_name.items()}

    def field(self, function):
        converted = fem.Function(self.V)
        converted.x.array[:] = function.x.array * self.scaled.dof_units()
        return converted

    def solve(self, values):
        solution = self.model.solve(self.values(values))
        return SimpleNamespace(
            scaled=solution,
            error_bound=solution.error_bound / self.norm_unit,
            relative_error_bound=solution.relative_error_bound,
            certified=solution.certified,
            outputs=self.outputs(solution.outputs),
            output_bounds=self.outputs(solution.output_bounds),
        )

    def reconstruct(self, solution):
        return [self.field(function) for function in self.model.reconstruct(solution.scaled)]


class RescaledTrial(TransientTrial):
    """The oracle and one model have no dimensions. A second model has random units."""

    def __init__(self, seed, comm, kind=Coupled):
        self.scaled = Coupled(seed, comm, Units.drawn(np.random.default_rng([seed, 4])))
        self.oracle_type = Stepping if self.scaled.is_transient else Oracle
        super().__init__(seed, comm, kind)

    def reduced(self, arguments, rtol):
        kind = nlrom.TransientProblem if self.scaled.is_transient else nlrom.AffineProblem
        problem = kind(**arguments)
        return problem, nlrom.reduce(problem, rtol, samples=64)

    def compare(self):
        rtol = float(self.rng.choice([1e-3, 1e-5]))
        _, plain = self.reduced(self.arguments, rtol)
        try:
            problem, model = self.reduced(self.scaled.arguments(), rtol)
        except (ValueError, RuntimeError) as error:
            self.counts["refused problems"] += bool(re.search(REFUSALS, str(error)))
            self.check("refused in other units", False, f"{error!s:.200}")
            return
        model, values = Converted(model, self.scaled, self.oracle.V), self.queries()[::3]
        if self.scaled.is_transient:
            for row in values[:3]:
                truth = self.oracle.trajectory(row, np.empty((len(problem.times), 0)))
                self.compare_trajectory(model, model.solve(row), *truth)
        else:
            truths = [self.oracle.solve(row) for row in values]
            self.compare_answers(model, values, truths, [self.oracle.norm(u) for u, _ in truths])
            self.compare_full_order(problem, model, values[-1], *truths[-1])
        self.compare_bounds(plain.solve(values), model.solve(values), rtol)

    def compare_bounds(self, plain, scaled, rtol):
        """A bound that is true in any units could still be useless in some."""
        self.counts["answers with an rtol"] += len(scaled.certified)
        self.counts["answers within rtol"] += int(np.sum(scaled.relative_error_bound <= rtol))
        self.check("certified alike", scaled.certified.sum() >= plain.certified.sum())
        worst = scaled.relative_error_bound.max(), plain.relative_error_bound.max()
        self.check("bound alike", worst[0] <= max(2 * rtol, LEEWAY * worst[1]), *worst)
        for name, bounds in plain.output_bounds.items():
            allowed = LEEWAY * max(bounds.max(), rtol * abs(plain.outputs[name]).max())
            bound = scaled.output_bounds[name].max()
            self.check("output bound alike", bound <= allowed, name, bound, allowed)

    def compare_full_order(self, problem, model, row, exact, outputs):
        """`problem.solve` gives the oracle's field, and `validate` the errors of the outputs."""
        error, _ = self.oracle.distance(exact, model.field(problem.solve(model.values(row))))
        self.check("full order", error <= 1e-7 * self.oracle.norm(exact), error)
        with warnings.catch_warnings(action="error"):
            validation = nlrom.validate(problem, model.model, model.values(row))
        solution = model.solve(row)
        for name, errors in model.outputs(validation.output_errors).items():
            miss = abs(solution.outputs[name] - outputs[name])
            allowed = 1e-7 * (abs(outputs[name]).max() + abs(exact).max())
            self.check("validate", np.all(abs(errors[0] - miss) <= allowed), name, errors, miss)
