"""All that has the size of the mesh: DOLFINx, PETSc, SLEPc and MPI.

The files here are the public faces, which check arguments and hand a `Discretisation` to the
folders below. docs/contributing.md has the order of the layers.
"""

from . import environment as environment  # It refuses a wrong stack.
