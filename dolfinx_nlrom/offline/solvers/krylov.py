"""A distributed PETSc solver, which the user's ``petsc_options`` configure.

The package keeps its matrices in SciPy, on the free dofs. This file copies one into PETSc, with two
changes. The constrained dofs come back as decoupled rows, so that GAMG sees whole nodes. Rows and
columns are divided by the scales of their fields, so that a relative residual means the same for
each field.

Where CG with GAMG has several loads, `block_multigrid` solves for them together.
"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...common.progress import logger, progress_bar
from ...kernels.sparse_product import GROUP_SIZE
from ..discrete.complex_pairs import SCALAR, paired, unpaired, unpaired_matrix
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, at_call_end, global_any, global_max, global_sum, roll_call
from ..discrete.scaling import field_scales
from .block_multigrid import BlockMultigrid
from .factor import INFOG_STATUS
from .linear_solver import SolverError
from .lockstep_cg import StoppingRule
from .mumps_errors import SPARE_ROOM, raise_mumps_failure
from .rigid_body_modes import rigid_body_modes
from .tuning import SolverTuning

PetscOptions: TypeAlias = Mapping[str, str | float | None]

_FACTOR_TYPES = ("lu", "cholesky")
_SPARE_ROOM_OPTION = "mat_mumps_icntl_14"
# `BlockMultigrid` honours these options, and those of GAMG that shape the hierarchy. The others of
# GAMG shape the smoother, and have one of these words in their names.
_BLOCK_OPTIONS = ("ksp_type", "pc_type", "ksp_rtol", "ksp_max_it")
_SMOOTHER_WORDS = ("asm", "eig")
# Each solver has its own prefix in PETSc's global database of options.
_prefixes = (f"nlrom_{i}_" for i in itertools.count())


class KrylovSolver:
    """A `LinearSolver` that runs CG or GMRES with GAMG, unless ``options`` say otherwise.

    The PETSc objects are made on first use. Destroying them is collective, so it is done when the
    public call ends, and is not left to the garbage collector. A later solve makes them again.

    Args:
        matrix: The matrix on the free dofs.
        dofs: Its dofs.
        options: PETSc's options, without a prefix. They replace the defaults.
        tuning: The default tolerances and limits.
        preconditioning_matrix: The preconditioner is built from this, if it is given.

    Attributes:
        options: The given options together with the defaults.
    """

    is_direct = False
    proves_definite = False

    def __init__(
        self,
        matrix: Matrix,
        dofs: Dofs,
        options: PetscOptions,
        tuning: SolverTuning,
        preconditioning_matrix: Matrix | None = None,
    ) -> None:
        self.matrix = matrix
        self.dofs = dofs
        self.options = _default_options(matrix, options, tuning)
        if preconditioning_matrix is not None:
            # Smoothing with the matrix itself would not be definite.
            self.options["pc_use_amat"] = "false"
        self.options |= options
        self.stops_at_negative_curvature = self.options["ksp_type"] == "cg"
        self._may_solve_in_groups = (
            self.stops_at_negative_curvature
            and preconditioning_matrix is None
            and suits_block_multigrid(options, dofs)
        )
        self._block_multigrid: BlockMultigrid | None = None
        self._lingers = False
        self._tuning = tuning
        self._preconditioning_matrix = preconditioning_matrix
        self._prefix = next(_prefixes)
        self._has_user_rtol = "ksp_rtol" in options
        self._is_cleanup_scheduled = False
        self._has_factor = False
        self._ksp = PETSc.KSP()
        self._petsc_objects: list[PETSc.Object] = []

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return A^-1 ``vectors`` (n, k), to the tolerance of the options. Collective."""
        return self._solve_block(vectors)

    def solve_by_petsc(self, vectors: np.ndarray, rtol: float) -> np.ndarray:
        """Return A^-1 ``vectors`` to the relative residual ``rtol``, by PETSc alone. Collective."""
        return self._solve_block(vectors, rtol, in_groups=False)

    def solve_roughly(self, vectors: np.ndarray, enough: float) -> np.ndarray:
        """Return A^-1 ``vectors`` to the relative residual ``enough``. Collective.

        A tolerance that the user has set is kept.
        """
        if not self._has_user_rtol and enough > self._tuning.krylov_rtol:
            return self._solve_block(vectors, min(enough, self._tuning.roughest_krylov_rtol))
        return self.solve(vectors)

    def search_directions(self, residuals: np.ndarray, error: float) -> np.ndarray:
        """Return A^-1 ``residuals`` to about the relative ``error``. Collective.

        CG then measures sqrt(r^T B r) for its preconditioner B, which is near the error's energy
        norm. The plain norm of r rises in the first steps, and would make it go on for long.
        """
        is_cg = self.stops_at_negative_curvature
        return self._solve_block(residuals, error, PETSc.KSP.NormType.NATURAL if is_cg else None)

    def transposed(self) -> None:
        """Return None, since the transpose needs a preconditioner of its own."""

    def keep_for_next_call(self) -> None:
        """Keep the PETSc objects past the end of this public call, for the next one that solves.

        If none does, PETSc holds them under MPI until its garbage is cleaned up.
        """
        self._lingers = True

    def release(self) -> None:
        """Free the preconditioner before the public call ends. Collective."""
        roll_call(self.dofs.comm)
        self._destroy()

    def _solve_block(
        self,
        vectors: np.ndarray,
        rtol: float | None = None,
        norm_type: int | None = None,
        *,
        in_groups: bool = True,
    ) -> np.ndarray:
        """Solve for ``vectors`` (n, k). A setting that is None is left to the options.

        `BlockMultigrid` takes the leading columns if it can, unless ``in_groups`` is false.
        """
        comm, count = self.dofs.comm, vectors.shape[1]
        solutions = np.zeros(vectors.shape, order="F")
        with agreed(comm), self._options_in_database():
            if not self._is_cleanup_scheduled:
                self._is_cleanup_scheduled = True
                at_call_end(self._clean_up)
            if not self._ksp:
                self._create()
            self._ksp.setTolerances(rtol=rtol or self._rtol)
            if self.stops_at_negative_curvature:
                self._ksp.setNormType(self._norm_type if norm_type is None else norm_type)
            scales = self._field_scales[self.dofs.free, None]
            done = 0
            with progress_bar("linear solves", count, comm.rank) as bar:
                least_loads = self._tuning.least_group_loads
                while in_groups and self._may_solve_in_groups and count - done >= least_loads:
                    group = slice(done, done + GROUP_SIZE)
                    if (solved := self._solve_group(vectors[:, group])) is not None:
                        solutions[:, group] = solved
                        done += solved.shape[1]
                        bar.update(solved.shape[1])
                while done < count:
                    # The first solve makes a factor, and reports or mends its failures.
                    width = self.dofs.chunk_size if self._has_factor else 1
                    loads = vectors[:, done : done + width] / scales
                    if self._has_factor:
                        solutions[:, done : done + width] = self._substitute(loads) / scales
                    else:
                        solutions[:, done] = self._solve_scaled(loads[:, 0]) / scales[:, 0]
                    done += width
                    bar.update(loads.shape[1])
        return solutions

    def _solve_group(self, loads: np.ndarray) -> np.ndarray | None:
        """Solve for a group of ``loads`` (n, k) by `BlockMultigrid`. Collective.

        If that fails, the result is None, and these loads and all later ones are left to PETSc. So
        PETSc alone judges a matrix, and says why it cannot be solved with.
        """
        ksp, scales = self._ksp, self._field_scales[self.dofs.free]
        if self._block_multigrid is None:
            roll_call(self.dofs.comm)
            ksp.setUp()
            if ksp.getPC().getMGLevels() < 2:
                self._may_solve_in_groups = False
                return None
            self._block_multigrid = BlockMultigrid(ksp.getPC(), self.matrix, self.dofs, scales)
            self._petsc_objects += self._block_multigrid.petsc_objects
        rtol, _, _, max_iterations = ksp.getTolerances()
        weights = None if ksp.getNormType() == PETSc.KSP.NormType.NATURAL else scales**-2.0
        solutions = self._block_multigrid.solve(loads, StoppingRule(rtol, max_iterations, weights))
        if solutions is None:
            logger.info("multigrid failed for a group of loads, so PETSc takes them one by one")
            self._may_solve_in_groups = False
            self._block_multigrid = None
        return solutions

    def _substitute(self, loads: np.ndarray) -> np.ndarray:
        """Solve for the scaled ``loads`` (n, k) in one pass over the factor. Collective."""
        dofs = self.dofs
        is_complex = dofs.space.is_complex
        rows = unpaired(dofs.embed(loads)) if is_complex else dofs.embed(loads)
        rows = np.asfortranarray(rows, SCALAR)
        sizes = (self._load.getSizes(), (PETSc.DECIDE, loads.shape[1]))
        roll_call(dofs.comm)
        right = PETSc.Mat().createDense(sizes, array=rows, comm=dofs.comm)
        left = right.duplicate()
        try:
            factor = self._ksp.getPC().getFactorMatrix()
            factor.matSolve(right, left)
            solved = left.getDenseArray().copy(order="F")
        finally:
            right.destroy()
            left.destroy()
        return (paired(solved) if is_complex else solved.real)[dofs.free]

    def _solve_scaled(self, load: np.ndarray) -> np.ndarray:
        """Solve the system in the scales of the fields for one ``load`` (n,). Collective."""
        space, free = self.dofs.space, self.dofs.free
        peak = global_max(self.dofs.comm, abs(load))
        if peak <= 0:
            return np.zeros(len(load))
        self._load.array[:] = 0
        space.owned_rows(self._load.array)[free] = load / peak
        reason = self._solve()
        if reason <= 0:
            raise SolverError(
                f"The linear solver did not converge ({_name_of_reason(reason)} after "
                f"{self._ksp.getIterationNumber()} iterations) with {self.options}. "
                "Change petsc_options, or check that the problem is well posed."
            )
        self._has_factor = self._ksp.getType() == "preonly" and self._is_mumps
        return peak * space.owned_rows(self._solution.array_r)[free]

    def _solve(self) -> int:
        """Solve for the load that PETSc holds, and return its reason for stopping. Collective.

        A positive reason means success. If MUMPS runs out of room, it is run again with more.
        """
        comm = self.dofs.comm
        for next_spare_room in (*SPARE_ROOM[1:], None):
            roll_call(comm)
            self._ksp.solve(self._load, self._solution)
            reason = self._ksp.getConvergedReason()
            pc = self._ksp.getPC()
            lacks_room = pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
            if reason > 0 or next_spare_room is None or not global_any(comm, lacks_room):
                break
            self._recreate_with_room(next_spare_room)
        if reason <= 0 and self._is_mumps:
            raise_mumps_failure(pc.getFactorMatrix().getMumpsInfog(INFOG_STATUS))
        return reason

    @property
    def _is_mumps(self) -> bool:
        pc = self._ksp.getPC()
        return pc.getType() in _FACTOR_TYPES and pc.getFactorSolverType() == "mumps"

    def _recreate_with_room(self, spare_room: int) -> None:
        """Make the PETSc objects anew with this ``spare_room`` for MUMPS, and keep the load."""
        load = self._load.array_r.copy()
        self.release()
        self.options[_SPARE_ROOM_OPTION] = spare_room
        PETSc.Options(self._prefix)[_SPARE_ROOM_OPTION] = spare_room
        self._create()
        self._load.array[:] = load

    @contextmanager
    def _options_in_database(self) -> Iterator[None]:
        """Keep the options in PETSc's database inside the block, and report PETSc's errors.

        This has to surround the solves too, since nested solvers read their options as late as the
        first solve.
        """
        database = PETSc.Options(self._prefix)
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

    def _create(self) -> None:
        """Make the PETSc matrices, vectors and solver. Collective."""
        dofs = self.dofs
        roll_call(dofs.comm)
        PETSc.garbage_cleanup(dofs.comm)
        self._field_scales = field_scales(dofs, self.matrix.scales)[: dofs.space.local_size]
        modes = rigid_body_modes(dofs, self._field_scales)
        operator = self._to_petsc(self.matrix)
        preconditioning = operator
        if self._preconditioning_matrix is not None:
            preconditioning = self._to_petsc(self._preconditioning_matrix)
        self._solution, self._load = preconditioning.createVecs()
        self._petsc_objects += [self._solution, self._load]
        if modes.shape[1]:
            self._set_near_kernel(preconditioning, modes)

        self._ksp = PETSc.KSP().create(dofs.comm)
        self._petsc_objects.append(self._ksp)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(operator, preconditioning)
        self._ksp.setFromOptions()
        self._rtol = self._ksp.getTolerances()[0]
        self._norm_type = self._ksp.getNormType()

    def _set_near_kernel(self, matrix: PETSc.Mat, modes: np.ndarray) -> None:
        """Tell multigrid that ``matrix`` nearly vanishes on the columns of ``modes``."""
        roll_call(self.dofs.comm)
        vectors = []
        for mode in modes.T:
            vector = self._solution.duplicate()
            vector.array[:] = mode
            vectors.append(vector)
        self._petsc_objects += vectors
        near_kernel = PETSc.NullSpace().create(vectors=vectors, comm=self.dofs.comm)
        matrix.setNearNullSpace(near_kernel)
        near_kernel.destroy()

    def _to_petsc(self, matrix: Matrix) -> PETSc.Mat:
        """Return ``matrix`` in PETSc, on all dofs and in the scales of the fields. Collective."""
        comm, space = self.dofs.comm, self.dofs.space
        is_symmetric = matrix.is_symmetric
        scales = self._field_scales[self.dofs.free]
        if global_any(comm, scales != 1):
            matrix = matrix.diagonally_scaled(1 / scales)
        rows = _rows_on_all_dofs(matrix, self.dofs)
        rows = unpaired_matrix(rows) if space.is_complex else rows.astype(SCALAR, copy=False)
        rows.sort_indices()
        pointers = rows.indptr.astype(PETSc.IntType, copy=False)
        columns = rows.indices.astype(PETSc.IntType, copy=False)
        local_size = space.local_size // space.rows_per_dof
        global_size = int(space.starts[-1]) // space.rows_per_dof
        sizes = (local_size, global_size)

        roll_call(comm)
        petsc_matrix = PETSc.Mat().createAIJ(
            (sizes, sizes), space.block_size, csr=(pointers, columns, rows.data), comm=comm
        )
        self._petsc_objects.append(petsc_matrix)
        petsc_matrix.setOptionsPrefix(self._prefix)
        symmetry = PETSc.Mat.Option.HERMITIAN if space.is_complex else PETSc.Mat.Option.SYMMETRIC
        petsc_matrix.setOption(symmetry, is_symmetric)
        return petsc_matrix

    def _clean_up(self) -> None:
        if not self._lingers:
            self._destroy()
        self._lingers = False
        self._is_cleanup_scheduled = False

    def _destroy(self) -> None:
        self._has_factor = False
        self._block_multigrid = None
        while self._petsc_objects:
            self._petsc_objects.pop().destroy()


def suits_block_multigrid(options: PetscOptions, dofs: Dofs) -> bool:
    """Return whether `BlockMultigrid` does all that the user's ``options`` ask, where CG runs."""

    def is_honoured(name: str) -> bool:
        if name.startswith("pc_gamg_"):
            return not any(word in name for word in _SMOOTHER_WORDS)
        return name in _BLOCK_OPTIONS

    method = (options.get("ksp_type", "cg"), options.get("pc_type", "gamg"))
    return method == ("cg", "gamg") and all(map(is_honoured, options)) and not dofs.space.is_complex


def _default_options(
    matrix: Matrix, options: PetscOptions, tuning: SolverTuning
) -> dict[str, str | float | None]:
    """Return the defaults that go with the user's ``options``. Collective.

    They are those of MUMPS if the options ask for a factor, and else those of multigrid.
    """
    implied_type = "lu" if options.get("ksp_type") == "preonly" else "gamg"
    if options.get("pc_type", implied_type) in _FACTOR_TYPES:
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    defaults: dict[str, str | float | None] = {
        "ksp_type": "cg" if matrix.is_symmetric else "gmres",
        "ksp_rtol": tuning.krylov_rtol,
        "ksp_atol": 0.0,
        "ksp_max_it": tuning.max_krylov_iterations,
        "ksp_gmres_restart": tuning.gmres_restart,
        "pc_type": "gamg",
    }
    if options.get("ksp_type", "cg") in ("cg", "gmres") and "ksp_pc_side" not in options:
        defaults["ksp_norm_type"] = "unpreconditioned"  # That residual enters the bound.
    return defaults


def _rows_on_all_dofs(matrix: Matrix, dofs: Dofs) -> sp.csr_matrix:
    """Return this rank's rows of ``matrix``, with a decoupled one for each constrained dof.

    The diagonal entry of such a row is the mean size of the others. Collective.
    """
    extended = matrix.renumber(dofs.free, dofs.space.starts)
    mean_entry = global_sum(dofs.comm, abs(matrix.diagonal()).sum()) / dofs.size
    on_constrained = 1 - dofs.embed(np.ones(len(dofs.free)))
    extended.local_block = extended.local_block + sp.diags(mean_entry * on_constrained)
    return extended.owned_rows()


def _name_of_reason(reason: int) -> str:
    """Return PETSc's name for a solver's ``reason`` to stop, or the number if it has none."""
    reasons = vars(PETSc.KSP.ConvergedReason)
    names = {number: name for name, number in reasons.items() if name.isupper()}
    return names.get(reason, str(reason))
