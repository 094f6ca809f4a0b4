"""The full-order problem by DOLFINx's assembly and dense algebra, with nothing of the package."""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, geometry, la
from dolfinx.fem import petsc

PLAIN = default_scalar_type
EXTENDED = np.result_type(PLAIN, np.longdouble)


def pairs(terms):
    return [
        t if isinstance(t, tuple) else (1, t)
        for t in (terms if isinstance(terms, list) else [terms])
    ]


class Oracle:
    """Every rank holds all vectors and matrices whole."""

    def __init__(
        self, a, L, bcs, parameters, outputs, jit_options, inner_product=None, constraint=None, **_
    ):
        self.parameters, self.jit = parameters, jit_options
        self.V = pairs(a)[0][1].arguments()[0].ufl_function_space()
        self.comm = self.V.mesh.comm
        self.owned = self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs
        self.a, self.L = self.compiled(a), self.compiled(L)
        self.bcs = [(self.number(theta), bc) for theta, bc in pairs(bcs)]
        self.outputs = {name: self.compiled(terms) for name, terms in outputs.items()}
        self.holds = self.number(1 if constraint is None else ufl.conditional(constraint, 1, 0))
        self.move_to([(p.lower + p.upper) / 2 for p in parameters])
        M = self.dense(self.a if inner_product is None else self.compiled(inner_product))
        self.M, self.free = (M + M.conj().T) / 2, np.isnan(self.data())

    def number(self, theta):
        """A function that gives ``theta`` at the parameters' present values."""
        theta = ufl.algorithms.expand_derivatives(ufl.as_ufl(theta))
        constants = ufl.algorithms.analysis.extract_type(theta, fem.Constant)
        return lambda: PLAIN(theta((0.0,), {c: float(c.value.real) for c in constants}))

    def compiled(self, terms):
        """Each quadrature rule on its own, since FFCx can mix up those of one form."""
        found = []
        for theta, form in pairs(terms):
            rules = {}
            for integral in form.integrals():
                if "points" in integral.metadata():
                    found.append((self.number(theta), self.at_points(integral)))
                    continue
                rank = len(ufl.algorithms.extract_arguments(integral))
                rules.setdefault((rank, repr(integral.metadata())), []).append(integral)
            for integrals in rules.values():
                found.append(
                    (self.number(theta), fem.form(ufl.Form(integrals), jit_options=self.jit))
                )
        return found

    def at_points(self, integral):
        """The basis functions at the points, by `Function.eval`: (m, dofs) or (dofs,)."""
        msh, u, value = self.V.mesh, fem.Function(self.V), integral.integrand()
        component = int(value.ufl_operands[1][0]) if value.ufl_operands else 0
        part = u
        if u.ufl_element().is_mixed:
            fields = map(u.sub, range(self.V.num_sub_spaces))
            entries = [(f, i) for f in fields for i in range(f.function_space.value_size)]
            part, component = entries[component]
        points = np.array(integral.metadata()["points"])
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        dim = msh.topology.dim
        owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        distances = np.array(
            [
                geometry.squared_distance(msh, dim, owned, np.tile(p, (len(owned), 1)))
                for p in points
            ]
        )
        cells, ranks = (
            owned[distances.argmin(axis=1)],
            np.argmin(self.comm.allgather(distances.min(axis=1)), axis=0),
        )
        first, columns = self.V.dofmap.index_map.local_range[0] * self.V.dofmap.index_map_bs, []
        for dof in range(self.comm.allreduce(self.owned)):
            u.x.array[: self.owned] = first + np.arange(self.owned) == dof
            u.x.scatter_forward()
            columns.append(
                part.eval(points, cells, tol=1e-11, maxit=50).reshape(len(points), -1)[:, component]
            )
        rows = self.comm.allreduce(np.transpose(columns) * (ranks == self.comm.rank)[:, None])
        return rows if integral.metadata()["several"] else rows[0]

    def allows(self, row):
        self.move_to(row)
        return bool(self.holds())

    def move_to(self, row):
        for parameter, value in zip(self.parameters, row):
            parameter.value = value

    def gather(self, dofs):
        return np.concatenate(self.comm.allgather(dofs[: self.owned]))

    def dense(self, terms):
        return sum(theta() * self.assembled(form).astype(EXTENDED) for theta, form in terms)

    def assembled(self, form):
        if isinstance(form, np.ndarray):
            return form
        if form.rank == 0:
            return np.array(self.comm.allreduce(fem.assemble_scalar(form)))
        if form.rank == 1:
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            return self.gather(vector.array)
        A = petsc.assemble_matrix(form)
        A.assemble()
        rows = scipy.sparse.csr_matrix(A.getValuesCSR()[::-1], (A.local_size[0], A.size[1]))
        A.destroy()
        return np.vstack(self.comm.allgather(rows.toarray()))

    def data(self):
        """The Dirichlet data, and NaN on the free dofs."""
        values = fem.Function(self.V).x.array * np.nan
        for theta, bc in self.bcs:
            bc.set(values, alpha=theta())
        return self.gather(values)

    def extended(self, A, right, data):
        """The vector with ``data`` whose free rows of A give ``right``, by iterative refinement."""
        u, free = np.nan_to_num(data).astype(EXTENDED), self.free
        factor = scipy.linalg.lu_factor(A[free][:, free].astype(PLAIN))
        for _ in range(4):
            u[free] += scipy.linalg.lu_solve(factor, (right - A @ u)[free].astype(PLAIN))
        return u

    def solve(self, row):
        """The solution, and its outputs by name."""
        self.move_to(row)
        u = self.extended(self.dense(self.a), self.dense(self.L), self.data())
        return u, {
            name: sum(self.value(t, u) for t in terms) for name, terms in self.outputs.items()
        }

    def value(self, term, u):
        value = self.dense([term])
        for factor in [u, u.conj()][2 - getattr(term[1], "rank", 1) :]:
            value = value @ factor
        return value

    def coercivity(self, row):
        """The least eigenvalue of the operator's symmetric part against M, from above."""
        self.move_to(row)
        A, M = (B[self.free][:, self.free] for B in (self.dense(self.a), self.M))
        scale = np.outer(*[M.diagonal() ** -0.5] * 2)
        pencil = (((B + B.conj().T) / 2 * scale).astype(PLAIN) for B in (A, M))
        x = scipy.linalg.eigh(*pencil, subset_by_index=[0, 0])[1][:, 0] * M.diagonal() ** -0.5
        return (x.conj() @ A @ x / (x.conj() @ M @ x)).real

    def singular_value(self, row):
        """The inf-sup constant."""
        self.move_to(row)
        A, M = (B[self.free][:, self.free].astype(PLAIN) for B in (self.dense(self.a), self.M))
        root = np.linalg.inv(np.linalg.cholesky(M))
        return np.linalg.svd(root @ A @ root.conj().T, compute_uv=False)[-1]

    def norm(self, u):
        """The root of |u^T M u|, where the data's part is not let cancel if it is all rounding."""
        least = self.extended(self.M, 0, np.where(self.free, np.nan, u))
        outer, noise = least.conj() @ self.M @ least, 4e-16 * abs(least) @ abs(self.M) @ abs(least)
        outer = abs(outer) if abs(outer) < noise else outer
        return float(np.sqrt(abs(outer + (u - least).conj() @ self.M @ (u - least))))

    def distance(self, u, function):
        """The norm of ``u - function`` on the free dofs, and the most they differ on the others."""
        error = u - self.gather(function.x.array)
        inside = np.where(self.free, error, 0)
        return float(np.sqrt(abs(inside.conj() @ self.M @ inside))), float(
            abs(error - inside).max()
        )

    def least_eigenvalue(self, row):
        """That of the operator's symmetric part, scaled to a unit diagonal."""
        self.move_to(row)
        A = self.dense(self.a)[self.free][:, self.free].astype(float)
        root = np.sqrt(abs(A.diagonal())) + 1e-150
        return np.linalg.eigvalsh((A + A.T) / 2 / np.outer(root, root))[0]
