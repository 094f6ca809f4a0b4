"""Imports the FEniCSx stack in the order that it needs, or says what to install."""

import importlib

import numpy as np

_CURE = (
    "In a clone of dolfinx_nlrom, run `pip install '.[fenicsx]'` (Linux x86-64, Python >= 3.12). "
    "For complex scalars the extra is fenicsx-complex, in an environment of its own. Elsewhere "
    "install fenics-dolfinx 0.11, petsc4py and slepc4py from "
    "conda-forge or Spack. Loading and querying a saved model needs none of these."
)


def require_fenicsx() -> bool:
    """Raise an ImportError unless DOLFINx 0.11 with double-precision PETSc is here.

    Returns whether its scalars are complex.
    """
    modules = {}
    for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
        try:
            modules[name] = importlib.import_module(name)
        except ImportError as error:
            raise ImportError(f"The offline stage needs {name} ({error}). {_CURE}") from error
    version, petsc = modules["dolfinx"].__version__, modules["petsc4py.PETSc"]
    if version.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"The offline stage needs DOLFINx 0.11, not {version}. {_CURE}")
    if np.dtype(petsc.ScalarType) not in (np.float64, np.complex128):
        found = np.dtype(petsc.ScalarType).name
        raise ImportError(f"The offline stage needs double precision, not {found}. {_CURE}")
    if not petsc.Sys.hasExternalPackage("mumps"):
        raise ImportError(f"The offline stage needs PETSc built with MUMPS. {_CURE}")
    return np.dtype(petsc.ScalarType).kind == "c"


COMPLEX_BUILD = require_fenicsx()
