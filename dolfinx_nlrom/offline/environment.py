"""The gate on the FEniCSx stack: it is imported in the order that it needs, or refused with a cure.

Importing this module runs the check.
"""

import importlib
from types import ModuleType

import numpy as np

# The series of DOLFINx that `discrete.unstable` is written for.
_DOLFINX_SERIES = ["0", "11"]
_HOW_TO_INSTALL = (
    "In a clone of dolfinx_nlrom, run `pip install '.[fenicsx]'` (Linux x86-64, Python >= 3.12). "
    "For complex scalars the extra is fenicsx-complex, in an environment of its own. Elsewhere "
    "install fenics-dolfinx 0.11, petsc4py and slepc4py from "
    "conda-forge or Spack. Loading and querying a saved model needs none of these."
)


def require_fenicsx() -> bool:
    """Check the FEniCSx stack, and return whether its scalars are complex.

    Raises:
        ImportError: Unless there are DOLFINx 0.11, SLEPc, and PETSc in double precision with MUMPS.
    """
    _import_or_refuse("mpi4py.MPI")  # It has to be imported before DOLFINx and PETSc.
    dolfinx = _import_or_refuse("dolfinx")
    petsc = _import_or_refuse("petsc4py.PETSc")
    _import_or_refuse("slepc4py.SLEPc")

    if dolfinx.__version__.split(".")[:2] != _DOLFINX_SERIES:
        raise _unmet_need(f"DOLFINx {'.'.join(_DOLFINX_SERIES)}, not {dolfinx.__version__}")
    scalar_type = np.dtype(petsc.ScalarType)
    if scalar_type not in (np.float64, np.complex128):
        raise _unmet_need(f"double precision, not {scalar_type.name}")
    if not petsc.Sys.hasExternalPackage("mumps"):
        raise _unmet_need("PETSc built with MUMPS")
    return scalar_type.kind == "c"


def _import_or_refuse(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise _unmet_need(f"{name} ({error})") from error


def _unmet_need(need: str) -> ImportError:
    return ImportError(f"The offline stage needs {need}. {_HOW_TO_INSTALL}")


COMPLEX_BUILD = require_fenicsx()
