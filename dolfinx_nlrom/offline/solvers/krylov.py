"""A distributed PETSc solver that the user's options configure."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..discrete.complex_pairs import SCALAR, unpaired_matrix
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, at_call_end, global_max, global_sum, roll_call
from ..discrete.scaling import field_scales
from .factor import SPARE_ROOM, SolverError, raise_mumps_failure

PetscOptions: TypeAlias = Mapping[str, str | float | None]

_prefixes = (f"nlrom_{i}_" for i in itertools.count())
_RTOL, _ROUGHEST = 1e-10, 1e-4
_SPARE = "mat_mumps_icntl_14"


class KrylovSolver:
    """CG or GMRES with GAMG, unless ``options`` say otherwise.

    The PETSc objects are made on first use and last until the stage ends. They hold the
    constrained dofs too, as decoupled rows, so that GAMG sees whole nodes. The preconditioner is
    built from the matrix ``nearby``, if there is one. Rows and columns are divided by the scales of
    their fields, so that a relative residual means the same for each field.

    Attributes:
        lingers: Keep the objects for the next stage that solves, once. If none does, PETSc holds
            them under MPI until its garbage is cleaned up.
    """

    def __init__(
        self, matrix: Matrix, dofs: Dofs, options: PetscOptions, nearby: Matrix | None = None
    ) -> None:
        self._nearby, self.lingers, self._in_stage = nearby, False, False
        self.matrix, self.dofs, self.prefix = matrix, dofs, next(_prefixes)
        defaults: dict[str, str | float | None]
        kind = options.get("pc_type", "lu" if options.get("ksp_type") == "preonly" else "gamg")
        if kind in ("lu", "cholesky"):
            defaults = {
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            }
        else:
            defaults = {
                "ksp_type": "cg" if matrix.is_symmetric else "gmres",
                "ksp_rtol": _RTOL,
                "ksp_atol": 0.0,
                "ksp_max_it": 2000,
                "ksp_gmres_restart": 60,
                "pc_type": "gamg",
            }
            if options.get("ksp_type", "cg") in ("cg", "gmres") and "ksp_pc_side" not in options:
                defaults["ksp_norm_type"] = "unpreconditioned"  # That residual enters the bound.
        if nearby is not None:  # Smoothing with the matrix itself would not be definite.
            defaults["pc_use_amat"] = "false"
        self.options = defaults | dict(options)
        self._free_rtol = "ksp_rtol" not in options
        self._ksp = PETSc.KSP()
        self._objects: list[PETSc.Object] = []

    @contextmanager
    def _options_set(self) -> Iterator[None]:
        """Nested solvers read their options as late as the first solve."""
        database = PETSc.Options(self.prefix)
        for name, value in self.options.items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            raise SolverError(
                f"PETSc failed with the options {self.options}. Check petsc_options.\n{error}"
            ) from None
        finally:
            for name in self.options:
                del database[name]

    def _distributed(self, matrix: Matrix) -> PETSc.Mat:
        dofs, space = self.dofs, self.dofs.space
        symmetric, fields = matrix.is_symmetric, self._fields[dofs.free]
        if global_max(dofs.comm, fields != 1):
            matrix = matrix.diagonally_scaled(1 / fields)
        full = matrix.renumber(dofs.free, space.starts)
        typical = global_sum(dofs.comm, abs(matrix.diagonal()).sum()) / dofs.size
        full.local_block = full.local_block + sp.diags(
            typical * (1 - dofs.embed(np.ones(len(dofs.free))))
        )
        rows = full.owned_rows()
        del full
        rows = unpaired_matrix(rows) if space.rows_per_dof == 2 else rows.astype(SCALAR, copy=False)
        rows.sort_indices()
        parts = [part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices)]
        sizes = (
            space.local_size // space.rows_per_dof,
            int(space.starts[-1]) // space.rows_per_dof,
        )
        roll_call(dofs.comm)
        A = PETSc.Mat().createAIJ(
            (sizes, sizes), space.block_size, csr=(*parts, rows.data), comm=dofs.comm
        )
        self._objects.append(A)
        A.setOptionsPrefix(self.prefix)
        options = PETSc.Mat.Option
        A.setOption(options.HERMITIAN if space.rows_per_dof == 2 else options.SYMMETRIC, symmetric)
        return A

    def _create(self) -> None:
        dofs, objects = self.dofs, self._objects
        roll_call(dofs.comm)
        PETSc.garbage_cleanup(dofs.comm)
        self._fields = field_scales(dofs, self.matrix.scales)[: dofs.space.local_size]
        rigid, operator = _rigid_body_modes(dofs, self._fields), self._distributed(self.matrix)
        A = operator if self._nearby is None else self._distributed(self._nearby)
        self._x, self._b = A.createVecs()
        modes = []
        for column in rigid.T:
            modes.append(self._x.duplicate())
            modes[-1].array[:] = column
        if modes:
            near_kernel = PETSc.NullSpace().create(vectors=modes, comm=dofs.comm)
            A.setNearNullSpace(near_kernel)
            near_kernel.destroy()
        self._ksp = PETSc.KSP().create(dofs.comm)
        objects += [self._x, self._b, *modes, self._ksp]
        self._ksp.setOptionsPrefix(self.prefix)
        self._ksp.setOperators(operator, A)
        self._ksp.setFromOptions()
        self._rtol = self._ksp.getTolerances()[0]

    def _leave_stage(self) -> None:
        if not self.lingers:
            _destroy(self._objects)
        self.lingers = self._in_stage = False

    def release(self) -> None:
        """Free the preconditioner before the stage ends. Collective."""
        roll_call(self.dofs.comm)
        _destroy(self._objects)

    def _solve(self) -> int:
        """Solve once, and return PETSc's reason. MUMPS gets more room if it runs out."""
        for spare in (*SPARE_ROOM[1:], None):
            roll_call(self.dofs.comm)
            self._ksp.solve(self._b, self._x)
            reason, pc = self._ksp.getConvergedReason(), self._ksp.getPC()
            short = pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
            if reason > 0 or spare is None or not global_max(self.dofs.comm, short):
                break
            right = self._b.array_r.copy()
            self.release()
            PETSc.Options(self.prefix)[_SPARE] = self.options[_SPARE] = spare
            self._create()
            self._b.array[:] = right
        is_factor = pc.getType() in ("lu", "cholesky")
        if reason <= 0 and is_factor and pc.getFactorSolverType() == "mumps":
            raise_mumps_failure(pc.getFactorMatrix().getMumpsInfog(1))
        return reason

    def solve_roughly(self, vectors: np.ndarray, enough: float) -> np.ndarray:
        """`solve`, but a relative residual of ``enough`` will do unless the user has set one."""
        free = self._free_rtol and enough > _RTOL
        return self.solve(vectors, min(enough, _ROUGHEST) if free else None)

    def solve(self, vectors: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """Solve for this rank's rows of ``vectors`` (n, k), to ``rtol`` if given. Collective."""
        solutions, free = np.zeros(vectors.shape, order="F"), self.dofs.free
        with agreed(self.dofs.comm), self._options_set():
            if not self._in_stage:
                self._in_stage = True
                at_call_end(self._leave_stage)
            if not self._ksp:
                self._create()
            self._ksp.setTolerances(rtol=rtol or self._rtol)
            fields = self._fields[free]
            for load, solution in zip(vectors.T, solutions.T):
                right = load / fields
                scale = global_max(self.dofs.comm, abs(right))
                if scale <= 0:
                    continue
                self._b.array[:] = 0
                self.dofs.space.owned_rows(self._b.array)[free] = right / scale
                reason = self._solve()
                if reason <= 0:
                    names = {
                        v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()
                    }
                    raise SolverError(
                        f"The linear solver did not converge ({names.get(reason, reason)} after "
                        f"{self._ksp.getIterationNumber()} iterations) with {self.options}. "
                        "Change petsc_options, or check that the problem is well posed."
                    )
                solution[:] = scale * self.dofs.space.owned_rows(self._x.array_r)[free] / fields
        return solutions


def _destroy(objects: list[PETSc.Object]) -> None:
    while objects:
        objects.pop().destroy()


def _rigid_body_modes(dofs: Dofs, fields: np.ndarray) -> np.ndarray:
    """Orthonormal translations and rotations (owned, count), if the space is a displacement's.

    They are multiplied by the scales of the ``fields``, as the solver's unknowns are.
    """
    space = dofs.space
    dim, owned = space.V.mesh.geometry.dim, space.local_size // space.rows_per_dof
    if not 1 < dim == space.block_size or not space.V.element.interpolation_ident:
        return np.empty((owned, 0))
    x = space.V.tabulate_dof_coordinates()[: owned // dim, :dim]
    x = x - global_sum(space.comm, x.sum(axis=0)) * dim * space.rows_per_dof / space.starts[-1]
    planes = list(itertools.combinations(range(dim), 2))
    modes = np.zeros((len(x), dim, dim + len(planes)))
    modes[:, :, :dim] = np.eye(dim)
    for k, (i, j) in enumerate(planes, dim):
        modes[:, i, k], modes[:, j, k] = -x[:, j], x[:, i]
    flat = modes.reshape(owned, dim + len(planes)) * fields[:: space.rows_per_dof, None]
    gram = global_sum(space.comm, flat.T @ flat)
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > 1e-10
    return flat / scale @ (vectors[:, keep] / np.sqrt(values[keep]))
