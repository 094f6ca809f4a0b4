"""The full-order problem by DOLFINx's LinearProblem alone, from the arguments of AffineProblem."""

from contextlib import contextmanager

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def pairs(terms):
    terms = terms if isinstance(terms, list) else [terms]
    return [term if isinstance(term, tuple) else (1, term) for term in terms]


def whole(terms):
    return sum(theta * form for theta, form in pairs(terms))


class Reference:
    def __init__(self, a, L, parameters, bcs=(), inner_product=None, outputs=None, mumps=None, **_):
        self.parameters, self.bcs = parameters, pairs(list(bcs))
        self.a = whole(a)
        self.V = self.a.arguments()[0].ufl_function_space()
        self.comm = self.V.mesh.comm
        self.owned = self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs
        L = whole(L) if pairs(L) else ufl.ZeroBaseForm(self.a.arguments()[:1])
        plain = [bc for _, bc in self.bcs]
        self.linear = petsc.LinearProblem(
            self.a,
            L,
            bcs=plain,
            petsc_options=DIRECT | (mumps or {}),
            petsc_options_prefix="reference_",
        )
        self.product = self.linear.a if inner_product is None else fem.form(inner_product)
        self.centre = [(p.lower + p.upper) / 2 for p in parameters]
        with self.at(self.centre):
            self.M = self.rows(self.product)
        self.outputs = {name: fem.form(whole(terms)) for name, terms in (outputs or {}).items()}
        self.free = np.ones(self.owned, dtype=bool)
        for bc in plain:
            dofs = bc.dof_indices()[0]
            self.free[dofs[dofs < self.owned]] = False

    @contextmanager
    def at(self, values):
        """Set the parameters and the Dirichlet data, and put them back afterwards."""
        numbers = dict(zip(self.parameters, map(float, np.atleast_1d(values))))
        changes = [(p.value, value) for p, value in numbers.items()]
        for theta, bc in self.bcs:
            if isinstance(theta, ufl.core.expr.Expr):
                data = bc.g.value if hasattr(bc.g, "value") else bc.g.x.array
                changes.append((data, data * ufl.replace(theta, numbers)(())))
        before = [target.copy() for target, _ in changes]
        for target, value in changes:
            target[...] = value
        yield
        for (target, _), value in zip(changes, before):
            target[...] = value

    def solve(self, values):
        """The solution's dofs, ghosts included."""
        with self.at(values):
            return self.linear.solve().x.array.copy()

    def rows(self, form):
        """This rank's rows of a compiled bilinear form."""
        A = petsc.assemble_matrix(form)
        A.assemble()
        rows = scipy.sparse.csr_matrix(A.getValuesCSR()[::-1], (A.local_size[0], A.size[1]))
        A.destroy()
        return rows

    def norm(self, dofs):
        square = np.vdot(dofs[: self.owned], self.M @ self.gather(dofs))
        return np.sqrt(abs(self.comm.allreduce(square).real))

    def output(self, name, values, dofs):
        with self.at(values):
            return self.comm.allreduce(fem.assemble_vector(self.outputs[name]).array @ dofs.conj())

    def dual_norm(self, values, dofs):
        """The dual norm of the residual of ``dofs``, by a dense solve."""
        with self.at(values):
            A, f = self.dense(self.linear.a), self.dense(self.linear.L)
        with self.at(self.centre):
            M = self.dense(self.product)
        free = self.gather(self.free)
        residual = (f - A @ self.gather(dofs))[free]
        return np.sqrt(residual @ np.linalg.solve((M + M.T)[free][:, free] / 2, residual))

    def singular_value(self, values):
        """The inf-sup constant in the norm of the user's inner product, by a dense SVD."""
        with self.at(values):
            A, M = self.dense(self.linear.a), self.dense(self.product)
        free = self.gather(self.free)
        root = np.linalg.inv(np.linalg.cholesky(M[free][:, free]))
        return np.linalg.svd(root @ A[free][:, free] @ root.conj().T, compute_uv=False)[-1]

    def gather(self, dofs):
        return np.concatenate(self.comm.allgather(dofs[: self.owned]))

    def dense(self, form):
        """A compiled form on all dofs, on every rank."""
        if form.rank == 1:
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            return self.gather(vector.array)
        return np.vstack(self.comm.allgather(self.rows(form).toarray()))

    def on_free(self, form):
        """A UFL form as a dense array on the free dofs."""
        dense, free = self.dense(fem.form(form)), self.gather(self.free)
        return dense[free] if dense.ndim == 1 else dense[free][:, free]

    def check(self, model, values):
        """Assert that no bound is below its error. Returns relative errors and effectivities."""
        found = []
        for row in values:
            query = dict(zip(model.parameters, np.atleast_1d(row)))
            solution, exact = model.solve(query), self.solve(row)
            error, norm = self.norm(exact - model.reconstruct(solution).x.array), self.norm(exact)
            assert error <= solution.error_bound
            assert error <= solution.relative_error_bound * norm or norm == error == 0
            for name in self.outputs:
                miss = abs(solution.outputs[name] - self.output(name, row, exact))
                assert miss <= solution.output_bounds[name]
            found.append((error / (norm or 1), solution.error_bound / (error or 1)))
        return np.transpose(found)
