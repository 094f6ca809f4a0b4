"""The full-order problem by DOLFINx's assembly and dense algebra, with nothing of the package."""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

EXTENDED = np.longdouble


def pairs(terms):
    return [
        t if isinstance(t, tuple) else (1, t)
        for t in (terms if isinstance(terms, list) else [terms])
    ]


class Oracle:
    """Every rank holds all vectors and matrices whole."""

    def __init__(self, a, L, bcs, parameters, outputs, jit_options, inner_product=None, **_):
        self.parameters, self.jit = parameters, jit_options
        self.V = pairs(a)[0][1].arguments()[0].ufl_function_space()
        self.comm = self.V.mesh.comm
        self.owned = self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs
        self.a, self.L = self.compiled(a), self.compiled(L)
        self.bcs = [(self.number(theta), bc) for theta, bc in pairs(bcs)]
        self.outputs = {name: self.compiled(terms) for name, terms in outputs.items()}
        self.move_to([(p.lower + p.upper) / 2 for p in parameters])
        M = self.dense(self.a if inner_product is None else self.compiled(inner_product))
        self.M, self.free = (M + M.T) / 2, np.isnan(self.data())

    def number(self, theta):
        """A function that gives ``theta`` at the parameters' present values."""
        theta = ufl.algorithms.expand_derivatives(ufl.as_ufl(theta))
        constants = ufl.algorithms.analysis.extract_type(theta, fem.Constant)
        return lambda: float(theta((0.0,), {c: float(c.value) for c in constants}))

    def compiled(self, terms):
        """Each quadrature rule on its own, since FFCx can mix up those of one form."""
        found = []
        for theta, form in pairs(terms):
            rules = {}
            for integral in form.integrals():
                rules.setdefault(repr(integral.metadata()), []).append(integral)
            for integrals in rules.values():
                found.append(
                    (self.number(theta), fem.form(ufl.Form(integrals), jit_options=self.jit))
                )
        return found

    def move_to(self, row):
        for parameter, value in zip(self.parameters, row):
            parameter.value = value

    def gather(self, dofs):
        return np.concatenate(self.comm.allgather(dofs[: self.owned]))

    def dense(self, terms):
        return sum(theta() * self.assembled(form).astype(EXTENDED) for theta, form in terms)

    def assembled(self, form):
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
        factor = scipy.linalg.lu_factor(A[free][:, free].astype(float))
        for _ in range(4):
            u[free] += scipy.linalg.lu_solve(factor, (right - A @ u)[free].astype(float))
        return u

    def solve(self, row):
        """The solution, and its outputs by name."""
        self.move_to(row)
        u = self.extended(self.dense(self.a), self.dense(self.L), self.data())
        return u, {name: self.dense(terms) @ u for name, terms in self.outputs.items()}

    def norm(self, u):
        """The root of |u^T M u|, where the data's part is not let cancel if it is all rounding."""
        least = self.extended(self.M, 0, np.where(self.free, np.nan, u))
        outer, noise = least @ self.M @ least, 4e-16 * abs(least) @ abs(self.M) @ abs(least)
        outer = abs(outer) if abs(outer) < noise else outer
        return float(np.sqrt(abs(outer + (u - least) @ self.M @ (u - least))))

    def distance(self, u, function):
        """The norm of ``u - function`` on the free dofs, and the most they differ on the others."""
        error = u - self.gather(function.x.array)
        inside = np.where(self.free, error, 0)
        return float(np.sqrt(inside @ self.M @ inside)), float(abs(error - inside).max())

    def least_eigenvalue(self, row):
        """That of the operator's symmetric part, scaled to a unit diagonal."""
        self.move_to(row)
        A = self.dense(self.a)[self.free][:, self.free].astype(float)
        root = np.sqrt(abs(A.diagonal())) + 1e-150
        return np.linalg.eigvalsh((A + A.T) / 2 / np.outer(root, root))[0]
