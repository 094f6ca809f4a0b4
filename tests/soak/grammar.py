"""A random problem for each seed, as arguments of AffineProblem."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, dot, grad, inner, jump

import dolfinx_nlrom as nlrom

from .coefficients import Coefficients

CELLS = [
    "interval",
    *["triangle"] * 4,
    *["quadrilateral"] * 2,
    "tetrahedron",
    "hexahedron",
    "prism",
]
RANGES = [(1, 2), (0.1, 10), (0.5, 3), (0, 1), (-1, 1), (290, 310), (1e9, 2e11)]
SOLVERS = [
    {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-5},
    {"pc_type": "jacobi", "ksp_rtol": 1e-4},
    {"pc_type": "gamg"},
    {"pc_type": "lu"},
]
JIT = {"cffi_extra_compile_args": ["-O0", "-g0"]}


def create_mesh(rng, comm, cell, length):
    kind, ghosts = mesh.CellType[cell], dict(ghost_mode=mesh.GhostMode.shared_facet)
    if cell == "interval":
        msh = mesh.create_unit_interval(comm, int(rng.integers(8, 40)), **ghosts)
    elif cell in ("triangle", "quadrilateral"):
        msh = mesh.create_unit_square(comm, *rng.integers(2, 7, 2).tolist(), kind, **ghosts)
    else:
        msh = mesh.create_unit_cube(comm, 3, 2, 2, kind, **ghosts)
    x = msh.geometry.x
    if rng.random() < 0.4:  # Cells of many shapes, inside the same box.
        x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * np.cos(3 * x[:, 1] + x[:, 2])
    x *= length
    return msh


class Drawn:
    """Random choices by ``rng``, of which the notable ones are kept in ``traits``."""

    def pick(self, *items):
        return items[self.rng.integers(len(items))]

    def has(self, trait, share):
        if drawn := self.rng.random() < share:
            self.traits.add(trait)
        return drawn


class Grammar:
    """Builds the problem of ``seed``. ``traits`` names what it has, for the report."""

    def __init__(self, seed, comm):
        self.rng = rng = np.random.default_rng(seed)
        self.cell, self.length = str(rng.choice(CELLS)), float(rng.choice([1, 1, 1e-3, 50]))
        self.msh = msh = create_mesh(rng, comm, self.cell, self.length)
        ranges = [RANGES[i] for i in rng.integers(len(RANGES), size=rng.integers(1, 4))]
        self.parameters = [nlrom.Parameter(msh, f"p{i}", *ends) for i, ends in enumerate(ranges)]
        self.c = c = Coefficients(rng, msh, self.length, self.parameters)
        self.dim, self.has_facets = msh.topology.dim, self.cell != "prism"
        kinds = ["P1"] * 3 + ["P2", "DG"] * self.has_facets
        kinds += ["vector", "vector", "mixed"] * (self.dim > 1) + ["curl", "macro"] * (
            self.cell == "triangle"
        )
        self.kind = str(rng.choice(kinds))
        self.V = fem.functionspace(msh, self.element())
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.dx = ufl.Measure("dx", msh, subdomain_data=self.tags(self.dim))
        self.ds = ufl.Measure(
            "ds", msh, subdomain_data=(self.has_facets and self.tags(self.dim - 1)) or None
        )
        self.traits = {self.cell, self.kind}
        c.separable = not self.has("interpolation", 0.08)
        self.quadrature = int(rng.integers(2, 5)) if self.has("quadrature element", 0.2) else None

    def has(self, trait, share):
        if found := self.c.chance(share):
            self.traits.add(trait)
        return found

    def element(self):
        def lagrange(degree, **more):
            return basix.ufl.element("Lagrange", self.cell, degree, **more)

        return {
            "P1": lambda: lagrange(1),
            "P2": lambda: lagrange(2),
            "DG": lambda: lagrange(1, discontinuous=True),
            "vector": lambda: lagrange(1, shape=(self.dim,)),
            "mixed": lambda: basix.ufl.mixed_element([lagrange(1 + (self.dim == 2)), lagrange(1)]),
            "macro": lambda: basix.ufl.element("iso", self.cell, 1),
            "curl": lambda: basix.ufl.element("N1curl", self.cell, 1),
        }[self.kind]()

    def tags(self, dim):
        self.msh.topology.create_connectivity(dim, self.dim)
        known = self.msh.topology.index_map(dim)
        entities = np.arange(known.size_local + known.num_ghosts, dtype=np.int32)
        far = mesh.compute_midpoints(self.msh, dim, entities)[:, 0] > 0.52 * self.length
        return mesh.meshtags(self.msh, dim, entities, 1 + far.astype(np.int32))

    def in_cells(self, make, *tag, least=0):
        """``make()`` integrated with a random rule, of the degree ``least`` or more."""
        self.c.quadrature = self.quadrature and max(self.quadrature, 4)
        integrand = make()
        self.c.quadrature = None
        if self.dim == 3 or self.has("pinned rule", 0.3):
            return integrand * self.dx(*tag, degree=int(self.rng.integers(least, least + 3)))
        return integrand * self.dx(*tag)

    def energy(self):
        u, v, c = self.u, self.v, self.c
        if self.kind == "curl":
            return inner(ufl.curl(u), ufl.curl(v))
        if self.dim == 2 and self.kind != "mixed" and self.has("map", 0.3):
            return self.mapped()
        if self.kind == "mixed" and self.has("soft field", 0.3):
            soft = 10.0 ** -int(self.rng.integers(3, 15)) * self.modes()
            return self.modes() * dot(grad(u[0]), grad(v[0])) + soft * dot(grad(u[1]), grad(v[1]))
        if self.kind == "vector":
            volume = c.pick(c.literal, c.theta) * ufl.div(u) * ufl.div(v)
            return inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + volume
        if self.kind != "mixed" and self.dim == 2 and self.has("tensor", 0.3):
            F = c.tensor(c.parameter)
            return c.pick(
                lambda: dot(F * grad(u), grad(v)),
                lambda: dot(ufl.inv(F).T * grad(u), ufl.inv(F).T * grad(v)) * ufl.det(F),
            )
        return inner(grad(u), grad(v))

    def mapped(self):
        """The pull-back under a map that is affine on each side of a marker."""
        c, marker = self.c, fem.Function(fem.functionspace(self.msh, ("DG", 0)))
        marker.interpolate(lambda x: 1.0 * (x[0] > 0.52 * self.length))
        shear = 0.6 * (c.unit() - 0.4)
        F = ufl.as_matrix([[1 + marker * (c.unit() - 0.3), 0], [marker * shear, 1]])
        du, dv = (dot(grad(w), ufl.inv(F)) for w in (self.u, self.v))
        if self.kind == "vector":
            return (inner(ufl.sym(du), ufl.sym(dv)) + ufl.tr(du) * ufl.tr(dv)) * ufl.det(F)
        return dot(du, dv) * ufl.det(F)

    def modes(self):
        """A field whose terms are indefinite, and whose sum is not."""
        c, count = self.c, int(self.rng.integers(2, 6))
        waves = (ufl.cos((3 + 2 * i) * c.coordinate()) for i in range(count))
        return 1 + sum(0.9 / count * (2 * c.unit() ** (i + 1) - 1) * w for i, w in enumerate(waves))

    def operator(self, anchored):
        u, v, c, h = self.u, self.v, self.c, self.length
        exact = 4 if self.kind in ("P2", "mixed") else 2
        contrast = 1
        if self.has("contrast", 0.25):
            contrast = ufl.conditional(c.place(), 10.0 ** int(self.rng.integers(2, 9)), 1)
        if self.kind == "DG":
            terms = self.interior_penalty(contrast)
        elif self.has("modes", 0.12):
            terms = [self.in_cells(lambda: self.modes() * self.energy(), least=exact)]
        elif self.has("tags", 0.3):
            terms = [
                self.in_cells(lambda: contrast * c.mixed(0) * self.energy(), tag, least=exact)
                for tag in (1, 2)
            ]
        else:
            terms = [self.in_cells(lambda: contrast * c.mixed() * self.energy(), least=exact)]
        if not anchored:
            terms.append(self.in_cells(lambda: c.mixed(0) * inner(u, v) / h**2, least=exact))
        if self.has("second rule", 0.3):
            terms.append(
                c.mixed(0) * inner(u, v) / h**2 * self.dx(degree=int(self.rng.integers(2)))
            )
        if self.has_facets and self.has("Robin", 0.25):
            terms.append(c.mixed(0) * inner(u, v) / h * self.ds(2))
        if self.kind in ("P1", "P2") and self.has("advection", 0.25):
            terms.append(self.in_cells(lambda: 0.02 * c.signed() * u.dx(0) * v / h))
        if self.kind == "mixed" and "soft field" not in self.traits:
            terms += [self.in_cells(lambda: c.signed() * (u[0] * v[1] - u[1] * v[0]) / h**2)]
        if anchored and self.has("negative term", 0.15):
            terms.append(-0.1 * c.unit() * inner(u, v) / h**2 * self.dx)
        return terms

    def interior_penalty(self, contrast):
        u, v, c, n = self.u, self.v, self.c, ufl.FacetNormal(self.msh)
        k = ufl.conditional(c.function(("DG", 0)) > 1.8, c.theta(), c.literal())
        on_facet = c.pick(
            lambda: 2 * k("+") * k("-") / (k("+") + k("-")),
            lambda: ufl.min_value(k("+"), k("-")),
            lambda: 1 / avg(1 / k),
        )
        penalty = 200 / self.length * jump(u) * jump(v) * (8 if self.dim == 1 else 1)
        flux = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
        cells = contrast * k * inner(grad(u), grad(v)) * self.dx(degree=4)
        return [cells, on_facet * (penalty - flux) * ufl.dS(degree=4)]

    def functional(self):
        c, v = self.c, self.v
        v = v[int(self.rng.integers(2))] if v.ufl_shape else v
        terms = [self.in_cells(lambda: c.signed() * v)]
        if c.chance(0.3):
            terms.append(self.in_cells(lambda: c.mixed(0) * v.dx(0) * self.length, 2))
        if self.has_facets and c.chance(0.25):
            terms.append(c.mixed(0) * v * self.length * self.ds(int(self.rng.integers(1, 3))))
        if self.has_facets and self.has("restriction", 0.1):
            terms.append(avg(c.piecewise()) * avg(c.mixed(0) * v) * self.length * ufl.dS(degree=2))
        return terms

    def point_value(self, count=None):
        """At random places, and at the mesh's corners, where the cell is beyond doubt."""
        shape = (count or 1, self.dim)
        points = self.rng.random(shape)
        if self.kind not in ("DG", "curl"):
            points = np.where(self.rng.random(shape) < 0.3, points.round(), points)
        v = self.v[int(self.rng.integers(2))] if self.v.ufl_shape else self.v
        return self.c.theta(), nlrom.point_value(v, self.length * (points if count else points[0]))

    def quadratic(self):
        c, u, v = self.c, self.u, self.v
        u0, v0 = (u[0], v[1]) if v.ufl_shape else (u, v)
        data = c.field()
        misfit = u0 * v0 * self.dx(degree=4) - 2 * data * v0 * self.dx(degree=4)
        return c.pick(
            lambda: self.in_cells(lambda: c.mixed(0) * inner(u, v), least=2),
            lambda: [(c.theta(), inner(grad(u), grad(v)) * self.dx(degree=2)), *self.functional()],
            lambda: self.in_cells(lambda: c.signed() * u0.dx(0) * v0, 2),
            lambda: misfit + c.theta() * data**2 * self.dx(degree=4),
        )

    def constraint(self):
        c, level = self.c, float(self.rng.uniform(0.15, 0.7))
        return c.pick(
            lambda: c.unit() + c.unit() < 2 * level,
            lambda: ufl.gt(abs(c.unit() - 0.5), level / 2),
            lambda: ufl.Or(c.unit() ** 2 + c.unit() ** 2 <= level, c.unit() > 0.9),
        )

    def as_written(self, terms, scale=1):
        """One form, or a list of forms and pairs."""
        if self.c.chance(0.6):
            return scale * sum(terms)
        factor = self.c.theta(2) if self.has("pairs", 0.6) else 1
        return [(scale * factor, term) for term in terms]

    def condition(self, side, value):
        V = self.V.sub(0) if self.kind == "mixed" else self.V
        facets = (
            mesh.locate_entities_boundary(
                self.msh, self.dim - 1, lambda x: np.isclose(x[0], side * self.length, 0, 1e-9)
            )
            if self.has_facets
            else None
        )
        if V is not self.V:
            return fem.dirichletbc(value, fem.locate_dofs_topological(V, self.dim - 1, facets), V)
        if self.has_facets:
            dofs = fem.locate_dofs_topological(V, self.dim - 1, facets)
        else:
            dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side * self.length))
        data = fem.Function(V)
        data.x.array[:] = value
        return fem.dirichletbc(data, np.ascontiguousarray(dofs[::-1]))

    def conditions(self):
        if self.kind in ("DG", "curl") or self.c.chance(0.15):
            return []
        if self.kind == "mixed" and not self.has_facets:
            return []
        offset = float(self.rng.choice([300, 1e4])) if self.has("offset", 0.25) else 0.0
        bcs = [self.condition(0, offset)]
        if self.c.chance(0.5):
            bcs.append(self.condition(1, offset + float(self.rng.choice([1, 1e-3]))))
        if self.has("parametric data", 0.3):
            theta = self.c.theta()
            bcs = (
                [(theta, bc) for bc in bcs] if offset else [bcs[0], (theta, self.condition(1, 1.0))]
            )
        return bcs

    def arguments(self):
        c, bcs = self.c, self.conditions()
        stiffness, load = (float(self.rng.choice(s)) for s in ([1, 1, 2e11], [1, 1, 1e-6]))
        self.stiffness = stiffness
        operator = self.operator(anchored=bool(bcs) and self.kind != "mixed" and c.chance(0.7))
        found = dict(
            a=self.as_written(operator, stiffness),
            L=self.as_written(self.functional(), stiffness * load / self.length**2),
            bcs=bcs,
            parameters=self.parameters,
            outputs={f"s{i}": self.as_written(self.functional()) for i in range(1 + c.chance(0.2))},
            jit_options=JIT,
        )
        if self.has("quadratic output", 0.5):
            found["outputs"]["quadratic"] = self.quadratic()
        if self.has("sensors", 0.4):
            found["outputs"]["sensors"] = [self.point_value(4) for _ in range(1 + c.chance(0.3))]
        if self.has("probe", 0.15):
            found["outputs"]["probe"] = self.point_value()
        if self.has("point source", 0.15):
            theta, source = self.point_value()
            size = stiffness * load * self.length ** (self.dim - 2)
            found["L"] = [
                *(L if isinstance(L := found["L"], list) else [L]),
                (size * theta, source),
            ]
        if self.has("constraint", 0.2):
            found["constraint"] = self.constraint()
        if self.kind in ("P1", "P2", "vector") and self.has("own product", 0.2):
            u, v = self.u, self.v
            found["inner_product"] = (
                inner(grad(u), grad(v)) + inner(u, v) / self.length**2
            ) * ufl.dx
        if "contrast" not in self.traits and self.has("iterative solver", 0.2):
            found["petsc_options"] = SOLVERS[self.rng.integers(len(SOLVERS))]
        return found
