"""A random problem that is not coercive for each seed. In the complex build most are complex."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, grad, inner

import dolfinx_nlrom as nlrom

from .grammar import JIT, RANGES, Drawn, create_mesh

COMPLEX = np.dtype(default_scalar_type).kind == "c"


class Indefinite(Drawn):
    """Builds the problem of ``seed``. ``traits`` names what it has, for the report."""

    def __init__(self, seed, comm):
        self.rng = rng = np.random.default_rng([seed, 2])
        waves = ["membrane", "elastic waves", "Maxwell"] * (1 + COMPLEX)
        self.kind = self.pick(*waves, "Stokes", "Stokes", "Darcy", "control")
        self.length = self.pick(1.0, 1.0, 1e-2, 50.0)
        self.msh = msh = create_mesh(rng, comm, "triangle", self.length)
        ranges = [RANGES[i] for i in rng.integers(len(RANGES), size=rng.integers(1, 3))]
        self.parameters = [nlrom.Parameter(msh, f"p{i}", *ends) for i, ends in enumerate(ranges)]
        self.x, self.traits = ufl.SpatialCoordinate(msh) / self.length, {self.kind}
        self.dx = ufl.dx(msh, degree=4)

    def unit(self):
        p = self.pick(*self.parameters)
        return (p - p.lower) / (p.upper - p.lower)

    def theta(self, ratio):
        """Between one and ``ratio``."""
        unit = self.unit()
        return self.pick(
            1 + (ratio - 1) * unit, ufl.exp(np.log(ratio) * unit), 1 / (1 - (1 - 1 / ratio) * unit)
        )

    def coefficient(self, ratio):
        place = ufl.real(self.x[int(self.rng.integers(2))]) < self.rng.uniform(0.3, 0.7)
        theta = self.theta(ratio)
        return self.pick(theta, ufl.conditional(place, theta, 1.0), theta * self.x[0] + 0.5)

    def phase(self):
        return ufl.exp(2j * self.unit()) if COMPLEX and self.has("phase", 0.4) else 1

    def space(self, *elements):
        parts = [basix.ufl.element(e[0], "triangle", e[1], shape=e[2:] or None) for e in elements]
        self.V = fem.functionspace(
            self.msh, basix.ufl.mixed_element(parts) if parts[1:] else parts[0]
        )
        split = ufl.split if parts[1:] else lambda w: [w]
        return split(ufl.TrialFunction(self.V)), split(ufl.TestFunction(self.V))

    def condition(self, part=None):
        """Data on the left side, which may be zero."""
        facets = mesh.locate_entities_boundary(self.msh, 1, lambda x: np.isclose(x[0], 0))
        sub = self.V if part is None else self.V.sub(part)
        data = fem.Function(self.V if part is None else sub.collapse()[0])
        data.x.array[:] = self.has("data", 0.4) * (1 + 0.5j if COMPLEX else 1)
        if part is None:
            return self.phase(), fem.dirichletbc(data, fem.locate_dofs_topological(sub, 1, facets))
        dofs = fem.locate_dofs_topological((sub, data.function_space), 1, facets)
        return self.phase(), fem.dirichletbc(data, dofs, sub)

    def waves(self):
        h, dx = self.length, self.dx
        element = {"membrane": ("P", self.pick(1, 2)), "Maxwell": ("N1curl", 1)}
        (u,), (v,) = self.space(element.get(self.kind, ("P", 1, 2)))
        strain = {"membrane": grad, "Maxwell": ufl.curl}.get(self.kind, lambda w: ufl.sym(grad(w)))
        K, M = h**2 * inner(strain(u), strain(v)), inner(u, v)
        k2 = float(self.rng.uniform(3, 40)) * self.theta(self.pick(1.05, 1.3))
        a = [(self.coefficient(1.1) if self.has("material", 0.3) else 1) * K * dx, -k2 * M * dx]
        if self.kind == "membrane" and self.has("advection", 0.3):
            a.append(3 * h * inner(u.dx(0), v) * dx)
        if COMPLEX and self.has("radiation", 0.4):
            a.append((-1j * ufl.sqrt(k2), h * M * ufl.ds(degree=4)))
        if COMPLEX and self.has("damping", 0.4):
            a.append(self.pick(-0.02j * K, -0.5j * self.theta(3) * M) * dx)
        return a, (K + 10 * M) * dx, [self.condition()]

    def stokes(self):
        (u, p), (v, q) = self.space(("P", 2, 2), ("P", 1))
        h, F = self.length, ufl.Identity(2)
        if self.has("map", 0.4):
            shear = 0.3 * self.unit() if self.has("shear", 0.3) else 0
            F = ufl.as_matrix([[self.theta(1.5), 0], [shear, 1]])
        du, dv = (h * grad(w) * ufl.inv(F) for w in (u, v))
        a = self.coefficient(self.pick(3, 100)) * inner(du, dv) - inner(p, ufl.tr(dv))
        a += self.pick(1, -1, 3) * inner(ufl.tr(du), q)
        if self.has("Oseen", 0.3):
            a += self.theta(5) * inner(du[:, 0], v)
        if COMPLEX and self.has("oscillation", 0.5):
            a += 1j * self.theta(5) * inner(u, v)
        norm = h**2 * inner(grad(u), grad(v)) + self.pick(1, 0.01, 30) * inner(p, q)
        return [a * ufl.det(F) * self.dx], norm * self.dx, [self.condition(0)]

    def darcy(self):
        (u, p), (v, q) = self.space((self.pick("RT", "BDM"), 1), ("DG", 0))
        h = self.length
        a = inner(u, v) / self.coefficient(100) - h * inner(p, div(v)) - h * inner(div(u), q)
        if self.has("storage", 0.3):
            a -= self.unit() * inner(p, q)
        norm = inner(u, v) + h**2 * inner(div(u), div(v)) + inner(p, q)
        return [a * self.dx], norm * self.dx, [self.condition(0)]

    def control(self):
        (y, p), (z, q) = self.space(("P", 1), ("P", 1))
        kappa = self.length**2 * (self.coefficient(2) if self.has("material", 0.5) else 1)
        norm = self.length**2 * (inner(grad(y), grad(z)) + inner(grad(p), grad(q)))
        if self.has("rows swapped", 0.3):
            z, q = q, z
        a = inner(y, z) + kappa * inner(grad(p), grad(z)) + kappa * inner(grad(y), grad(q))
        a -= self.theta(self.pick(10, 1000)) * inner(p, q)
        return [a * self.dx], norm * self.dx, [self.condition(0), self.condition(1)]

    def functional(self):
        v = ufl.TestFunction(self.V)
        v = v[int(self.rng.integers(v.ufl_shape[0]))] if v.ufl_shape else v
        return inner(self.phase() * self.coefficient(3) * ufl.sin(1 + 3 * self.x[1]), v) * self.dx

    def arguments(self):
        makers = {"Stokes": self.stokes, "Darcy": self.darcy, "control": self.control}
        a, norm, bcs = makers.get(self.kind, self.waves)()
        unit, u, v = self.pick(1.0, 1.0, 2e11), ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        found = dict(
            a=[(unit * t[0], t[1]) if isinstance(t, tuple) else (unit, t) for t in a],
            L=[(unit, self.functional())],
            bcs=bcs,
            parameters=self.parameters,
            inner_product=norm,
            outputs={"s0": self.functional()},
            jit_options=JIT,
        )
        if self.has("quadratic output", 0.4):
            found["outputs"]["quadratic"] = self.phase() * inner(u, v) * self.dx
        if self.has("constraint", 0.15):
            found["constraint"] = ufl.real(self.unit() + self.unit()) < 1.3
        if self.has("distributed solver", 0.1):
            found["petsc_options"] = {"pc_type": "lu"}
        return found
