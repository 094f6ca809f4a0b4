"""The causes and cures of MUMPS's failures, by its status code INFOG(1)."""

# The matrix is singular in its structure, or in its values.
SINGULAR_CODES = (-6, -10)
# The operating system refused memory, in the analysis (reals, integers) or after it.
_ALLOCATION_CODES = (-5, -7, -13)

_ITERATE = "Select an iterative solver with petsc_options={'pc_type': 'gamg'}."
_SMALL_WORKSPACE = (
    "its workspace is too small. Raise mat_mumps_icntl_14, the extra room in percent, and any "
    "limit in mat_mumps_icntl_23, or select an iterative solver with "
    "petsc_options={'pc_type': 'gamg'}."
)
_CAUSES = {
    **dict.fromkeys((-8, -9, -11, -12, -14, -15, -17, -20), _SMALL_WORKSPACE),
    -19: "the factor needs more megabytes than mat_mumps_icntl_23 allows. Raise or remove it.",
    -38: "it was built without a parallel ordering. Remove the option mat_mumps_icntl_28.",
    -50: f"the fill-reducing ordering could not be computed. {_ITERATE}",
    -51: f"the matrix has too many entries for the 32-bit integers of the ordering. {_ITERATE}",
    -90: (
        "it could not use its out-of-core files. Set mat_mumps_ooc_tmpdir to a writable folder "
        "with free space, or remove the option mat_mumps_icntl_22."
    ),
}


def mumps_error(status: int) -> MemoryError | RuntimeError:
    """The exception for a negative INFOG(1) that is not one of `SINGULAR_CODES`.

    It is never a `SolverError`, which callers take as evidence that a matrix is not definite.
    """
    failure = f"MUMPS failed with INFOG(1) = {status}"
    if status in _ALLOCATION_CODES:
        return MemoryError(f"{failure}: it could not allocate memory. {_ITERATE}")
    if status in _CAUSES:
        return RuntimeError(f"{failure}: {_CAUSES[status]}")
    return RuntimeError(f"{failure}. See 'Error diagnostics' in the MUMPS users' guide.")
