"""All that has the size of the mesh: DOLFINx, PETSc, SLEPc and MPI."""

from .environment import require_fenicsx

require_fenicsx()
