"""A failure of MUMPS names its cause, and is a MemoryError only if memory was refused."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.offline.solvers.factor import Factor
from dolfinx_nlrom.offline.solvers.linear_solver import SolverError
from dolfinx_nlrom.offline.solvers.mumps_errors import raise_mumps_failure


class OutOfCoreFactor(Factor):
    def _new_pc(self):
        pc = super()._new_pc()
        pc.getFactorMatrix().setMumpsIcntl(22, 1)
        return pc


@pytest.mark.serial
def test_a_missing_folder_is_not_called_a_lack_of_memory(tmp_path, monkeypatch):
    matrix = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(50, 50), format="csr")
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path / "missing"))
    with pytest.raises(RuntimeError, match=r"= -90: .*out-of-core"):
        OutOfCoreFactor(True, 2).factorize(matrix)
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path))
    factor = OutOfCoreFactor(True, 2).factorize(matrix)
    np.testing.assert_allclose(matrix @ factor.solve(np.ones((50, 1))), 1)


def test_a_distributed_factor_names_its_failure_and_the_cure_works(folder):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = nlrom.Parameter(msh, "k", 1.0, 2.0)
    a, L = (ufl.inner(ufl.grad(u), ufl.grad(v)) + k * u * v) * ufl.dx, v * ufl.dx

    def reduce_out_of_core(path):
        options = {"pc_type": "lu", "mat_mumps_icntl_22": 1, "mat_mumps_ooc_tmpdir": str(path)}
        problem = nlrom.AffineProblem(
            a, L, parameters=[k], outputs={"mean": v * ufl.dx}, petsc_options=options
        )
        return nlrom.reduce(problem, 1e-6)

    with pytest.raises(RuntimeError, match=r"= -90: .*out-of-core"):
        reduce_out_of_core(folder / "missing")
    assert reduce_out_of_core(folder).solve({"k": 1.6}).outputs["mean"] == pytest.approx(1 / 1.6)


@pytest.mark.parametrize(
    ("status", "kind", "cause"),
    [
        (-5, MemoryError, "could not allocate"),
        (-7, MemoryError, "could not allocate"),
        (-13, MemoryError, "could not allocate"),
        (-6, SolverError, "singular"),
        (-10, SolverError, "singular"),
        (-9, RuntimeError, "workspace"),
        (-19, RuntimeError, "icntl_23"),
        (-51, RuntimeError, "32-bit"),
        (-3, RuntimeError, "= -3. See"),
    ],
)
def test_only_a_refused_allocation_is_a_memory_error(status, kind, cause):
    with pytest.raises(kind, match=cause) as caught:
        raise_mumps_failure(status)
    assert caught.type is kind
