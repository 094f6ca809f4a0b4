"""A random transient for each seed, and its time steps in extended precision."""

import numpy as np
from dolfinx import fem
from ufl import inner

import dolfinx_nlrom as nlrom

from .grammar import Grammar
from .oracle import EXTENDED, Oracle, pairs


class Parabolic(Grammar):
    """A stationary problem with a mass, a clock, inputs and an initial state."""

    def conditions(self):
        self.insulated = self.kind in ("P1", "P2", "vector") and self.has("insulated", 0.25)
        return [] if self.insulated else super().conditions()

    def operator(self, anchored):
        if not self.insulated:
            return super().operator(anchored)
        terms = [self.in_cells(lambda: self.c.mixed() * self.energy(), least=4)]
        if self.has_facets and self.has("Robin from zero", 0.3):
            terms.append(self.c.unit() * inner(self.u, self.v) / self.length * self.ds(2))
        return terms

    def field(self, offset):
        function = fem.Function(self.V)
        for_all = self.rng.uniform(-1, 1, 3)
        if self.kind in ("P1", "P2", "DG"):
            function.interpolate(lambda x: np.cos(4 * for_all @ x / self.length))
        function.x.array[:] += offset
        return function

    def arguments(self):
        found, c, rng = super().arguments(), self.c, self.rng
        second, steps = float(rng.choice([1, 1, 1e-6, 3600])), int(rng.choice([1, 6, 12, 25]))
        inertia = self.stiffness * second / self.length**2
        mass = self.in_cells(lambda: c.mixed(0) * inner(self.u, self.v), least=4)
        inputs = [nlrom.Input(self.msh, f"u{i}") for i in range(rng.choice([0, 1, 1, 1, 2]))]
        loads, bcs = pairs(found["L"]), pairs(found["bcs"])
        for signal in inputs:
            if bcs and self.has("driven wall", 0.4):
                bcs.append((signal * c.theta(), self.condition(1, 1.0)))
            else:
                size = self.stiffness / self.length**2
                loads += [(size * signal, term) for term in self.functional()[:2]]
        if self.has("initial state", 0.6):
            found["initial"] = [(c.theta(), self.field(0)), self.field(rng.choice([0, 1, 300]))]
        start = second * rng.choice([0, -3])
        return found | dict(
            m=(inertia, mass),
            L=loads,
            bcs=bcs,
            inputs=inputs,
            times=start + np.linspace(0, second * 10 ** rng.uniform(-2, 1), steps + 1),
            scheme="crank_nicolson" if self.has("Crank-Nicolson", 0.4) else "implicit_euler",
        )


class Stepping(Oracle):
    def __init__(self, m, inputs, times, scheme, initial=(), **arguments):
        super().__init__(**arguments)
        self.inputs, self.m = inputs, self.compiled(m)
        self.dt = (times[-1] - times[0]) / (len(times) - 1)
        self.weight = 1 if scheme == "implicit_euler" else 0.5
        self.initial = [(self.number(t), self.gather(f.x.array)) for t, f in pairs(list(initial))]
        centre = [(p.lower + p.upper) / 2 for p in self.parameters]
        if "inner_product" not in arguments and abs(self.least_eigenvalue(centre)) < 1e-14:
            self.M = self.M + self.dense(self.m) / (2 * (times[-1] - times[0]))

    def trajectory(self, row, signals):
        """The dofs at each time for ``signals`` (times, inputs), and the outputs by name."""
        self.move_to(row)
        M, A, w = self.dense(self.m) / self.dt, self.dense(self.a), self.weight
        states, old = [sum((t() * f for t, f in self.initial), np.zeros(len(M), EXTENDED))], None
        for values in signals:
            for signal, value in zip(self.inputs, values):
                signal.value = value
            new = self.dense(self.L)
            if old is not None:
                right = (M - (1 - w) * A) @ states[-1] + w * new + (1 - w) * old
                states.append(self.extended(M + w * A, right, self.data()))
            old = new
        return states, {
            name: sum(self.values(term, np.array(states)) for term in terms)
            for name, terms in self.outputs.items()
        }

    def values(self, term, states):
        form, rank = self.dense([term]), getattr(term[1], "rank", 1)
        if rank == 2:
            return np.einsum("ni,ni->n", states @ form, states)
        return states @ form.T if rank else np.full(len(states), form)

    def in_time(self, norms):
        return float(np.sqrt(self.dt * np.sum(np.square(norms[1:]))))
