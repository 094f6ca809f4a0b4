"""The time steps by DOLFINx's assembly and SciPy's LU, from the arguments of TransientProblem."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

from reference import Reference, pairs, whole


class TimeLoop(Reference):
    """Every rank holds all dofs. An output that DOLFINx cannot assemble is left out."""

    def __init__(self, m, parameters, times, inputs=(), initial=None, outputs=None, **arguments):
        super().__init__(parameters=[*parameters, *inputs], **arguments)
        self.inputs, self.times, self.dt = [i.name for i in inputs], times, times[1] - times[0]
        self.weight = 0.5 if arguments.get("scheme") == "crank_nicolson" else 1
        self.mass, self.initial = fem.form(whole(m)), [] if initial is None else pairs(initial)
        self.free, self.outputs = self.gather(self.free), {}
        for name, terms in (outputs or {}).items():
            forms = [theta * form for theta, form in pairs(terms)]
            if all(i.integral_type() != "custom" for form in forms for i in form.integrals()):
                self.outputs[name] = fem.form(forms)
        with self.at(self.centre):
            self.norm_matrix = self.matrix(self.product)
            ones = 1.0 * self.free
            energy, size = ones @ self.norm_matrix @ ones, abs(self.norm_matrix).sum()
            if arguments.get("inner_product") is None and energy < 1e-14 * size:
                self.norm_matrix += self.matrix(self.mass) / (2 * (times[-1] - times[0]))

    def matrix(self, form):
        return scipy.sparse.vstack(self.comm.allgather(self.rows(form).real), format="csr")

    def trajectory(self, values, signals):
        """The dofs (times, N), for an array of each input."""
        count = max([len(self.times), *map(len, signals.values())])
        rows = [[*values, *(signals[name][n] for name in self.inputs)] for n in range(count)]
        w, free = self.weight, self.free
        with self.at(rows[0]):
            M, A = self.matrix(self.mass) / self.dt, self.matrix(self.linear.a)
            old, u = self.dense(self.linear.L).real, np.zeros((count, len(free)))
            for theta, field in self.initial:
                numbers = dict(zip(self.parameters, map(float, rows[0])))
                u[0] += ufl.replace(ufl.as_ufl(theta), numbers)(()) * self.gather(
                    field.x.array.real
                )
        left, data = (M + w * A).tocsr()[free], fem.Function(self.V).x.array
        factor = splu(left[:, free].tocsc())
        for n in range(1, count):
            with self.at(rows[n]):
                new = self.dense(self.linear.L).real
                for _, bc in self.bcs:
                    bc.set(data)
            u[n] = self.gather(data.real)
            right = M @ u[n - 1] - (1 - w) * (A @ u[n - 1]) + w * new + (1 - w) * old
            u[n, free], old = factor.solve(right[free] - left @ u[n]), new
        return u

    def norm(self, u):
        squares = np.einsum("ni,in->n", u[1:], self.norm_matrix @ u[1:].T)
        return np.sqrt(self.dt * abs(squares).sum())

    def output(self, name, values, u):
        found = 0
        with self.at([*values, *[0] * len(self.inputs)]):
            for form in self.outputs[name]:
                if form.rank == 2:
                    found += np.einsum("ni,in->n", u, self.matrix(form) @ u.T)
                elif form.rank == 1:
                    found += u @ self.dense(form).real
                else:
                    found += self.comm.allreduce(fem.assemble_scalar(form).real)
        return found

    def fields(self, functions):
        return np.array([self.gather(f.x.array.real) for f in functions])

    def check(self, model, values, signals):
        """Assert that no bound is below its error. Returns the relative one, and its excess."""
        solution = model.solve(dict(zip(model.parameters, values)), signals)
        exact = self.trajectory(values, signals)
        error = self.norm(exact - self.fields(model.reconstruct(solution)))
        assert error <= solution.error_bound
        assert error <= solution.relative_error_bound * self.norm(exact) or error == 0
        for name in self.outputs:
            misses = abs(solution.outputs[name] - self.output(name, values, exact))
            assert (misses <= solution.output_bounds[name]).all(), name
        return solution.relative_error_bound, solution.error_bound / (error or 1)


def unseen_signals(times, seed=7):
    """A step that comes late, a sine, and white noise."""
    span = (times - times[0]) / (times[-1] - times[0])
    return {
        "step": 1.0 * (span > 0.1),
        "sine": np.sin(2 * np.pi * 7.3 * span),
        "noise": np.random.default_rng(seed).normal(size=len(times)),
    }
