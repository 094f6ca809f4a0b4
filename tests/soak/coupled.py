"""A random problem of coupled fields for each seed, which can be written in any units.

The physics is stated once, without dimensions. `Units` says what the user's numbers have to be
multiplied by to give it, so every choice of units has the same answer.
"""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import inner, sym, tr

import dolfinx_nlrom as nlrom

from .grammar import JIT, Drawn

COMPLEX = np.dtype(default_scalar_type).kind == "c"
DECADES = 12
OUTPUTS = ["s0", "s1", "quadratic", "probe", "sensors"]


@dataclass(frozen=True)
class Units:
    """Factors from the user's numbers to those without dimension.

    ``fields`` has a row for each field and a column for each region. The factors of the ``form``,
    of the ``norm`` and of the ``equations`` go the other way: they multiply what the user writes.
    """

    fields: np.ndarray
    equations: np.ndarray
    parameters: np.ndarray
    outputs: dict
    length: float
    time: float
    form: float
    norm: float

    @classmethod
    def drawn(cls, rng, decades=DECADES):
        def factors(*shape):
            """A third of them are at an end of the range."""
            return 10 ** (decades * np.clip(rng.uniform(-1.5, 1.5, shape or None), -1, 1))

        # A power of two, so that the two meshes are similar without rounding.
        length = 2.0 ** np.trunc(np.log2(factors()))
        outputs = dict(zip(OUTPUTS, factors(len(OUTPUTS))))
        return cls(factors(3, 2), factors(3), factors(3), outputs, length, *factors(3))


class Coupled(Drawn):
    """Builds the problem of ``seed`` in these ``units``. ``traits`` names what it has."""

    def __init__(self, seed, comm, units=None):
        self.rng = np.random.default_rng([seed, 3])
        self.units = units = units or Units.drawn(np.random.default_rng(0), decades=0)
        kinds = ["poroelastic"] * 2 + ["species"] * 2 + ["piezoelectric", "Stokes", "conductors"]
        self.kind = self.pick(*kinds, *["conductors"] * 2 * COMPLEX)
        self.traits = {self.kind}
        is_saddle = self.kind in ("piezoelectric", "Stokes")
        self.is_transient = not (is_saddle or COMPLEX) and self.has("transient", 0.2)
        # A wall parts the regions, so that each can have units of its own.
        self.has_wall = self.kind not in ("Stokes", "conductors") and self.has("regions", 0.35)
        self.has_norm = is_saddle or (not self.is_transient and self.has("own norm", 0.5))
        self.has_literals = self.has("literal numbers", 0.1)
        self.dim = 3 if self.kind != "Stokes" and self.has("3-D", 0.2) else 2
        self.msh = msh = self.create_mesh(comm)
        self.parameters = [
            nlrom.Parameter(msh, f"p{i}", 1 / unit, 2 / unit)
            for i, unit in enumerate(units.parameters[:2])
        ]
        self.x = ufl.SpatialCoordinate(msh) / self.number(units.length)
        self.cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
        midpoints = mesh.compute_midpoints(msh, self.dim, self.cells)
        self.regions = (midpoints[:, 0] > units.length / 2).astype(np.int32)
        tags = mesh.meshtags(msh, self.dim, self.cells, self.regions)
        self.dx = ufl.Measure("dx", msh, subdomain_data=tags, metadata={"quadrature_degree": 2})
        self.V = fem.functionspace(msh, self.element())
        self.count = self.V.num_sub_spaces or 1
        self.field_units = units.fields if self.has_wall else units.fields[:, [0, 0]]
        self.u, self.v = (
            self.fields(ufl.TrialFunction(self.V)),
            self.fields(ufl.TestFunction(self.V)),
        )
        # With the user's norm, each equation may also be multiplied through on its own.
        self.tests = self.v
        if self.has_norm and self.count > 1 and self.has("equations apart", 0.3):
            self.tests = [self.number(unit) * v for unit, v in zip(units.equations, self.v)]

    def number(self, value):
        """Constants let most problems share their compiled forms."""
        return (
            float(value)
            if self.has_literals
            else fem.Constant(self.msh, default_scalar_type(value))
        )

    def create_mesh(self, comm):
        ghosts = dict(ghost_mode=mesh.GhostMode.shared_facet)
        if self.dim == 3:
            msh = mesh.create_unit_cube(comm, 4, 2, 2, **ghosts)
        else:
            msh = mesh.create_unit_square(comm, self.pick(4, 6), self.pick(3, 4, 5), **ghosts)
        x = msh.geometry.x
        if self.has("distorted mesh", 0.5):
            x[:, 1] += 0.4 * x[:, 1] * (1 - x[:, 1]) * np.cos(5 * x[:, 0])
        x *= self.units.length
        return msh

    def element(self):
        def lagrange(degree, *shape):
            return basix.ufl.element("P", self.msh.basix_cell(), degree, shape=shape or None)

        if self.kind == "conductors":
            return lagrange(1)
        if self.kind == "species":
            return self.pick(lagrange(1, 3), basix.ufl.mixed_element([lagrange(1)] * 2))
        return basix.ufl.mixed_element(
            [lagrange(1 + (self.kind == "Stokes"), self.dim), lagrange(1)]
        )

    def fields(self, function):
        """The parts of a trial or test ``function``, without dimension."""
        parts = ufl.split(function) if self.count > 1 else [function]
        return [self.by_region(*unit) * part for unit, part in zip(self.field_units, parts)]

    def by_region(self, left, right):
        if not self.has_wall:
            return self.number(left)
        function = fem.Function(fem.functionspace(self.msh, ("DG", 0)))
        dofs = function.function_space.dofmap.list[self.cells, 0]
        function.x.array[dofs] = np.where(self.regions, right, left)
        return function

    def subspace(self, field):
        return self.V.sub(field) if self.count > 1 else self.V

    def dof_units(self):
        """The unit of each dof. Those on the wall are zero in any."""
        units = np.ones(len(fem.Function(self.V).x.array))
        for field in range(self.count):
            dofs = self.subspace(field).dofmap.list[self.cells]
            units[dofs] = self.field_units[field, self.regions, None]
        return units

    def grad(self, field):
        return self.number(self.units.length) * ufl.grad(field)

    def theta(self):
        """Between one and two."""
        i = int(self.rng.integers(len(self.parameters)))
        return float(self.units.parameters[i]) * self.parameters[i]

    def integral(self, integrand, unit, *region):
        return self.number(unit / self.units.length**self.dim) * integrand * self.dx(*region)

    def elasticity(self, u, v):
        return 2 * inner(sym(self.grad(u)), sym(self.grad(v))) + inner(
            tr(self.grad(u)), tr(self.grad(v))
        )

    def diffusion(self, u, v):
        return inner(self.grad(u), self.grad(v))

    def poroelastic(self):
        """A damage term repeats the stiffness, so that only the coupling tells two terms apart."""
        (u, p), (v, q) = self.u, self.tests
        strength = self.number(self.pick(0.2, 0.2, 1e-5))
        fixed = self.elasticity(u, v) - strength * inner(p, tr(self.grad(v)))
        if self.has("coupled both ways", 0.4):
            fixed += self.pick(1, -1) * strength * inner(tr(self.grad(u)), q)
        damage = 0.4 * (1 - self.theta()), self.elasticity(u, v)
        norm = self.elasticity(u, self.v[0]) + self.diffusion(p, self.v[1])
        return [(1, fixed), damage, (self.theta(), self.diffusion(p, q))], norm

    def species(self):
        u, v = self.u, self.tests
        terms = [(self.theta(), self.diffusion(u[0], v[0]))]
        terms += [(1, self.diffusion(u[i], v[i])) for i in range(1, self.count)]
        terms.append((self.theta() - 1, inner(u[0], v[0]) - inner(u[0], v[-1])))
        if self.has("cross-diffusion", 0.5):  # Its terms are indefinite, and their sum is not.
            wave = ufl.cos(5 * self.x[1])
            terms.append((self.theta() - 1.5, wave * self.diffusion(u[1], v[0])))
            terms.append((self.theta() ** 2 - 2.5, 0.2 * wave * self.diffusion(u[1], v[1])))
        return terms, sum(self.diffusion(*pair) for pair in zip(u, self.v))

    def piezoelectric(self):
        (u, potential), (v, q) = self.u, self.tests
        coupling = inner(self.grad(potential)[0], self.grad(v)[0, 0])
        coupling += inner(self.grad(u)[0, 0], self.grad(q)[0])
        terms = [(self.theta(), self.elasticity(u, v)), (0.5 * self.theta(), coupling)]
        norm = self.elasticity(u, self.v[0]) + self.diffusion(potential, self.v[1])
        return [*terms, (-1, self.diffusion(potential, q))], norm

    def stokes(self):
        (u, p), (v, q) = self.u, self.tests
        constraint = -inner(p, tr(self.grad(v))) - inner(tr(self.grad(u)), q)
        terms = [(self.theta(), self.diffusion(u, v)), (5 * self.theta() ** 2, inner(u, v))]
        return [*terms, (1, constraint)], self.diffusion(u, self.v[0]) + inner(p, self.v[1])

    def conductors(self):
        """Two materials in series, of which the first conducts up to 1e17 times better."""
        (u,), (v,) = self.u, self.v
        metal = self.number(10.0 ** self.pick(0, 4, 8, 12, 17))
        admittance = ufl.conditional(ufl.real(self.x[0]) < 0.5, metal, 1 + 8j if COMPLEX else 1.0)
        self.power = admittance * self.diffusion(u, v)
        norm = ufl.real(admittance) * self.diffusion(u, v)
        return [(1, self.power), (self.theta(), inner(u, v))], norm

    def condition(self, field, place, value):
        facets = mesh.locate_entities(
            self.msh, self.dim - 1, lambda x: abs(x[0] / self.units.length - place) < 1e-9
        )
        self.msh.topology.create_connectivity(self.dim - 1, self.dim)
        sub = self.subspace(field)
        dofs = fem.locate_dofs_topological(sub, self.dim - 1, facets)
        if sub.value_shape:  # A displacement or a velocity, which is held at zero.
            return fem.dirichletbc(fem.Function(self.V), dofs)
        return fem.dirichletbc(default_scalar_type(value / self.field_units[field, 1]), dofs, sub)

    def conditions(self):
        held = range(1 if self.kind == "Stokes" else self.count)
        bcs = [self.condition(field, 0.5 if self.has_wall else 0, 0.0) for field in held]
        if self.kind == "conductors" or (self.kind != "Stokes" and self.has("data", 0.4)):
            bcs.append((self.pick(1, self.theta()), self.condition(held[-1], 1, 1.0)))
        return bcs

    @staticmethod
    def scalar(field):
        return field[0] if field.ufl_shape else field

    def written(self, terms, unit):
        """One form with the parameters inside, or pairs."""
        if self.has("pairs", 0.5):
            return [(theta, self.integral(integrand, unit)) for theta, integrand in terms]
        size = self.number(unit / self.units.length**self.dim)
        return sum(theta * (size * integrand) for theta, integrand in terms) * self.dx

    def outputs(self):
        units, first, last = self.units.outputs, self.scalar(self.v[0]), self.v[-1]
        outputs = {
            "s0": self.integral(inner(1, first), units["s0"]),
            "s1": (self.theta(), self.integral(inner(self.x[1], last), units["s1"], 1)),
        }
        if self.kind == "conductors":
            outputs["quadratic"] = self.integral(self.power, units["quadratic"])
        elif self.has("quadratic output", 0.5):
            square = inner(self.pick(self.scalar(self.u[0]), self.u[-1]), last)
            outputs["quadratic"] = self.integral(square, units["quadratic"])
        for name, shape in (("probe", ()), ("sensors", (3,))):
            if self.has(name, 0.15):
                points = self.rng.uniform(0.6, 0.95, (*shape, self.dim)) * self.units.length
                v = ufl.TestFunction(self.V)
                field, value = (
                    self.pick((0, v[0]), (self.count - 1, v[len(v) - 1])) if v.ufl_shape else (0, v)
                )
                unit = units[name] * self.field_units[field, 1]
                outputs[name] = float(unit), nlrom.point_value(value, points)
        return outputs

    def arguments(self):
        terms, norm = getattr(self, self.kind.lower())()
        units, loaded = self.units, self.pick(self.tests, self.tests[-1:])
        loads = [(self.pick(1, self.theta()), inner(1 + self.x[1], self.scalar(v))) for v in loaded]
        arguments = dict(
            a=self.written(terms, units.form),
            L=self.written(loads, units.form),
            bcs=self.conditions(),
            parameters=self.parameters,
            outputs=self.outputs(),
            jit_options=JIT,
        )
        if self.has_norm:
            arguments["inner_product"] = self.integral(norm, units.norm)
        if self.kind in ("poroelastic", "species") and not self.has_wall:
            if self.has("iterative solver", 0.25):
                arguments["petsc_options"] = {"pc_type": self.pick("gamg", "jacobi")}
        if self.is_transient:
            mass = sum(inner(u, v) for u, v in zip(self.u, self.v))
            arguments["m"] = self.integral(mass, units.form / units.time)
            arguments["times"] = np.linspace(0, 0.5 / units.time, 7)
            arguments |= dict(inputs=[], scheme="implicit_euler")
        return arguments
