"""An inner product that every rank also holds as a dense matrix, for tests of linear algebra.

The dense side uses NumPy and SciPy alone. It forms products in extended precision, so that it can
measure errors of the size of the package's rounding.
"""

import functools
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem, mesh

from dolfinx_nlrom.offline.affine.equations import Equation
from dolfinx_nlrom.offline.discrete.dofs import Dofs
from dolfinx_nlrom.offline.discrete.full_order_space import FullOrderSpace
from dolfinx_nlrom.offline.discrete.matrix import Matrix
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.solvers.choice import SolverFactory
from dolfinx_nlrom.offline.solvers.inner_product import ALLOWANCE, InnerProduct
from dolfinx_nlrom.offline.solvers.tuning import SolverTuning

COMM = MPI.COMM_WORLD
# A solver whose error is far above rounding.
SLOPPY_SOLVER = {"pc_type": "jacobi", "ksp_rtol": 1e-3}


def extended(array):
    return np.asarray(array, dtype=np.longdouble)


def chain(conductances):
    """The matrix of N nodes in a row, joined to each other and to both ends by N + 1 springs."""
    beside = np.diag(conductances[1:-1], 1)
    return np.diag(conductances[:-1] + conductances[1:]) - beside - beside.T


@functools.cache
def _dofs(size):
    V = fem.functionspace(mesh.create_unit_interval(COMM, size - 1), ("Lagrange", 1))
    return Dofs(FullOrderSpace(V), [])


class DenseOracle:
    """The inner product with the dense matrix ``M``. A *whole* array has all its N rows.

    Attributes:
        product: The package's distributed `InnerProduct` of the same matrix.
        cholesky: The lower triangle L with M = L L^T.
    """

    def __init__(self, M, petsc_options):
        self.M = M
        self.size = len(M)
        self.cholesky = np.linalg.cholesky(M)
        dofs = _dofs(self.size)
        self._starts = dofs.starts
        self._rows = slice(*dofs.starts[COMM.rank : COMM.rank + 2])
        matrix = self.distributed(M)
        solvers = SolverFactory(dofs, matrix, petsc_options, SolverTuning())
        self.product = InnerProduct(matrix, solvers, ALLOWANCE, "M", "")

    def distributed(self, dense):
        """The package's `Matrix` with these whole entries."""
        remote = dense[self._rows].copy()
        remote[:, self._rows] = 0
        local = sp.csr_matrix(dense[self._rows, self._rows])
        scales = np.sqrt(self.M.diagonal())[self._rows]
        return Matrix(COMM, self._starts, local, sp.csr_matrix(remote), scales)

    def local(self, whole):
        """A copy of this rank's rows, in double precision and stored by columns."""
        return np.array(whole[self._rows], dtype=float, order="F")

    def whole(self, local):
        return np.vstack(COMM.allgather(local))

    def gram(self, left, right):
        return (extended(left).T @ (extended(self.M) @ extended(right))).astype(float)

    def norms(self, vectors):
        return np.linalg.norm(self.cholesky.T @ np.asarray(vectors, dtype=float), axis=0)

    def dual_norms(self, functionals):
        functionals = np.asarray(functionals, dtype=float)
        whitened = scipy.linalg.solve_triangular(self.cholesky, functionals, lower=True)
        return np.linalg.norm(whitened, axis=0)

    def orthonormalised(self, vectors):
        """Whole orthonormal vectors, whose first k span the first k of ``vectors`` for each k."""
        rotation = np.linalg.qr(self.cholesky.T @ vectors)[0]
        return scipy.linalg.solve_triangular(self.cholesky.T, rotation)

    def random_orthonormal(self, rng, count):
        noise = rng.normal(size=(self.size, count))
        return self.orthonormalised(noise / np.sqrt(self.M.diagonal())[:, None])


@contextmanager
def random_oracle(rng, size=60, decades=2.0, petsc_options=None):
    """The oracle of a chain whose conductances span so many ``decades``, inside a public call."""
    with collective_call(COMM):
        yield DenseOracle(chain(10 ** rng.uniform(0, decades, size + 1)), petsc_options or {})


class DenseEquation:
    """An equation with two random loads, and whole matrices ``terms`` for its operator.

    The terms are ``materials`` chains that add up to M, an unsymmetric one, and a multiple of M.

    Attributes:
        equation: The package's `Equation`, with only what a projection reads.
    """

    def __init__(self, oracle, rng, materials=2):
        self.oracle = oracle
        M = oracle.M
        conductances = np.concatenate([[M[0].sum()], -M.diagonal(1), [M[-1].sum()]])
        labels = rng.integers(materials, size=len(conductances))
        self.terms = [np.eye(oracle.size, k=1) - np.eye(oracle.size, k=-1), 0.3 * M]
        self.terms += [chain(np.where(labels == i, conductances, 0)) for i in range(materials)]
        self.loads = rng.normal(size=(oracle.size, 2))
        self.equation = Equation(
            matrices=[oracle.distributed(term) for term in self.terms],
            loads=oracle.local(self.loads),
            load_rounding=np.zeros(2),
            thetas=None,
            bare_extension_norms=None,
        )

    def operator(self, thetas):
        return np.tensordot(thetas, self.terms, 1)

    def random_thetas(self, rng):
        return rng.uniform(0.5, 2, len(self.terms))

    def snapshot_basis(self, rng, count):
        """An orthonormal basis of the solutions at ``count`` random thetas, for the first load."""
        snapshots = [
            np.linalg.solve(self.operator(self.random_thetas(rng)), self.loads[:, 0])
            for _ in range(count)
        ]
        return self.oracle.orthonormalised(np.transpose(snapshots))

    def residual_terms(self, basis):
        """The loads, and then each term on each vector of ``basis``, in extended precision."""
        images = [extended(term) @ extended(basis) for term in self.terms]
        return np.hstack([extended(self.loads), *images])

    def galerkin_weights(self, basis, thetas):
        """The weights of the residual terms in the Galerkin residual for the first load."""
        reduced = basis.T @ self.operator(thetas) @ basis
        coordinates = np.linalg.solve(reduced, basis.T @ self.loads[:, 0])
        return np.concatenate([[1, 0], -np.outer(thetas, coordinates).ravel()])
