"""Random scalar coefficients. All are positive, and of the order of one."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem


class Coefficients:
    """Draws from ``rng``, in the same way on every rank. ``length`` is the side of the box."""

    def __init__(self, rng, msh, length, parameters):
        self.rng, self.msh, self.length, self.parameters = rng, msh, length, parameters
        self.x = ufl.SpatialCoordinate(msh) / length
        self.quadrature = None  # The degree of quadrature elements, where they may stand.
        self.separable = True

    def pick(self, *makers):
        return makers[self.rng.integers(len(makers))]()

    def chance(self, share):
        return self.rng.random() < share

    def literal(self):
        whole, real = int(self.rng.integers(1, 5)), round(float(self.rng.uniform(0.4, 2.5)), 2)
        return self.pick(lambda: whole, lambda: real)

    def coordinate(self):
        return self.x[int(self.rng.integers(len(self.x)))]

    def unit(self):
        """A parameter mapped to [0, 1]."""
        p = self.parameters[self.rng.integers(len(self.parameters))]
        return (p - p.lower) / (p.upper - p.lower)

    def parameter(self):
        p = self.parameters[self.rng.integers(len(self.parameters))]
        return p if 0.1 <= p.lower < p.upper <= 10 else 0.5 + self.unit()

    def function(self, element):
        function, waves = (
            fem.Function(fem.functionspace(self.msh, element)),
            self.rng.uniform(1, 6, 3),
        )
        function.interpolate(lambda x: 1.5 + np.sin(waves @ x / self.length))
        return function

    def place(self):
        """A condition on x alone."""
        level = round(float(self.rng.uniform(0.3, 0.7)), 2) + 0.003
        return self.pick(
            lambda: ufl.lt(self.coordinate(), level),
            lambda: ufl.gt(self.function(("DG", 0)), 1 + 2 * level),
            lambda: ufl.Or(self.coordinate() > level, ufl.Not(self.coordinate() > 0.21)),
        )

    def tensor(self, entry):
        """A definite 2 x 2 tensor, perhaps as a UFL variable."""
        a, b = entry(), entry()
        tensor = self.pick(
            lambda: ufl.as_matrix([[a, 0], [0, b]]),
            lambda: ufl.as_matrix([[a + b, b], [b, 1 + b]]),
        )
        return ufl.variable(tensor) if self.chance(0.6) else tensor

    def of_tensor(self, entry):
        F = self.tensor(entry)
        G = F if isinstance(F, ufl.classes.Variable) else ufl.variable(F)
        return self.pick(
            lambda: ufl.tr(F) / 2.0,
            lambda: ufl.det(F),
            lambda: F[0, 0] + 2 * F[1, 1],
            lambda: ufl.diff(ufl.det(G) + ufl.inner(G, G), G)[1, 1] / 3.0,
        )

    def theta(self, depth=1):
        """A function of the parameters alone."""
        if not depth:
            return self.parameter()

        def inner():
            return self.theta(depth - 1)

        def slope():
            w = ufl.variable(inner())
            return ufl.diff(w**3 / 3 + ufl.ln(1 + w), w)

        return self.pick(
            inner,
            lambda: self.literal() + inner(),
            lambda: inner() * inner() / self.literal(),
            lambda: self.literal() / inner(),
            lambda: ufl.sqrt(inner()) ** int(self.rng.integers(1, 4)),
            lambda: ufl.exp(self.unit() - self.unit()) + self.unit(),
            lambda: 1.5 + ufl.cos(5 * self.unit()),
            lambda: ufl.conditional(self.unit() > 0.437, inner(), self.literal()),
            lambda: ufl.max_value(inner(), 1) + abs(self.unit() - 0.311),
            lambda: fem.Constant(self.msh, float(self.literal())) * inner(),
            lambda: self.of_tensor(inner),
            slope,
        )

    def field(self):
        """A function of x alone."""
        cell = self.msh.basix_cell()
        if self.quadrature is not None and self.chance(0.5):
            return self.function(basix.ufl.quadrature_element(cell, degree=self.quadrature))
        return self.pick(
            lambda: 1 + self.coordinate() ** int(self.rng.integers(1, 4)),
            lambda: ufl.exp(-self.coordinate()),
            lambda: 2 + ufl.sin(9 * self.coordinate()),
            lambda: self.function(("Lagrange", 1)),
            lambda: self.function(("DG", 0)),
            lambda: ufl.conditional(self.place(), 1, int(self.rng.integers(2, 11))),
            lambda: ufl.conditional(self.place(), self.literal(), 0.5),
        )

    def piecewise(self):
        return ufl.conditional(self.place(), self.theta(), self.pick(self.literal, self.parameter))

    def mixed(self, depth=1):
        """A function of both, which can be split exactly unless ``separable`` is off."""
        if not self.separable and self.chance(0.5):
            self.separable = True  # One is enough, and each takes many terms.
            return self.pick(
                lambda: ufl.exp(self.unit() * self.field() / 9),
                lambda: 1 / (2 + self.parameter() + self.coordinate()),
            )
        if not depth:
            return self.pick(self.theta, self.field, lambda: self.theta() * self.field())

        def inner():
            return self.mixed(depth - 1)

        return self.pick(
            inner,
            self.piecewise,
            lambda: inner() + inner(),
            lambda: self.theta() / self.field(),
            lambda: inner() / self.theta(),
            lambda: (self.parameter() + self.field()) ** 2 / 4,
            lambda: (
                (self.parameter() * self.field()) ** self.pick(lambda: 2, lambda: -1, lambda: 0.5)
            ),
            lambda: ufl.exp(self.unit() - self.coordinate()),
            lambda: abs(-self.theta() * self.field()),
            lambda: 1 / self.piecewise(),
            lambda: ufl.sqrt(1 + self.piecewise()),
            lambda: ufl.conditional(self.unit() < 0.561, self.theta() * self.field(), self.field()),
            lambda: self.of_tensor(lambda: self.pick(self.parameter, self.piecewise)),
        )

    def signed(self):
        return self.pick(
            self.mixed,
            lambda: self.mixed(0) - self.mixed(0),
            lambda: (self.unit() - 0.3) * self.field() + ufl.sin(7 * self.coordinate()),
        )
