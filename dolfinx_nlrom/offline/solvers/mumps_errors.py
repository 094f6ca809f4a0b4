"""The causes and cures of MUMPS's failures, by its status code INFOG(1)."""

from .linear_solver import SolverError

# Pivoting filled the work arrays, of integers or of reals. An attempt with more room may succeed.
OUT_OF_ROOM_CODES = (-8, -9)
# The extra room for pivoting in successive attempts, in percent. This is MUMPS's ICNTL(14).
SPARE_ROOM = (40, 200, 1000, 5000, 25000)

# The matrix is singular in its structure, or in its values.
_SINGULAR_CODES = (-6, -10)
# The operating system refused memory, in the analysis (reals, integers) or after it.
_ALLOCATION_CODES = (-5, -7, -13)

_ITERATE = "Select an iterative solver with petsc_options={'pc_type': 'gamg'}."
_SMALL_WORKSPACE = (
    "its workspace is too small. Raise mat_mumps_icntl_14, the extra room in percent, and any "
    "limit in mat_mumps_icntl_23, or select an iterative solver with "
    "petsc_options={'pc_type': 'gamg'}."
)
_CAUSES = {
    **dict.fromkeys((*OUT_OF_ROOM_CODES, -11, -12, -14, -15, -17, -20), _SMALL_WORKSPACE),
    -19: "the factor needs more megabytes than mat_mumps_icntl_23 allows. Raise or remove it.",
    -38: "it was built without a parallel ordering. Remove the option mat_mumps_icntl_28.",
    -50: f"the fill-reducing ordering could not be computed. {_ITERATE}",
    -51: f"the matrix has too many entries for the 32-bit integers of the ordering. {_ITERATE}",
    -90: (
        "it could not use its out-of-core files. Set mat_mumps_ooc_tmpdir to a writable folder "
        "with free space, or remove the option mat_mumps_icntl_22."
    ),
}


def raise_mumps_failure(status: int) -> None:
    """Raise the error that MUMPS's ``status`` INFOG(1) stands for, if that is negative.

    Raises:
        SolverError: Only if the matrix is singular, since callers take this as evidence that a
            matrix is not definite.
        MemoryError: If the operating system refused memory.
        RuntimeError: For any other failure.
    """
    if status >= 0:
        return
    if status in _SINGULAR_CODES:
        raise SolverError("The matrix is singular.")
    failure = f"MUMPS failed with INFOG(1) = {status}"
    if status in _ALLOCATION_CODES:
        raise MemoryError(f"{failure}: it could not allocate memory. {_ITERATE}")
    if status in _CAUSES:
        raise RuntimeError(f"{failure}: {_CAUSES[status]}")
    raise RuntimeError(f"{failure}. See 'Error diagnostics' in the MUMPS users' guide.")
