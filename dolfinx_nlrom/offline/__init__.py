"""All that has the size of the mesh: DOLFINx, PETSc, SLEPc and MPI.

The files here are the public faces, which check arguments and hand a `Discretisation` to the
folders below. docs/contributing.md has the order of the layers.
"""

from .environment import require_fenicsx

require_fenicsx()
