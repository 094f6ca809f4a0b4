"""All that has the size of the mesh: DOLFINx, PETSc, SLEPc and MPI.

From the bottom up:

- MPI and linear algebra: parallel, matrix, factor, krylov, solvers, spectra, inner_product,
  orthogonal.
- Dofs: numbering, dofs, lifts.
- UFL to affine terms: parameter, translation, forms, splitting, interpolation, assembly, terms.
- The problem: definiteness, coercivity, equations, full_order, problem.
- Bases: basis, eigen, growth, snapshots.
- Blocks and back to fields: projector, projection, fields, validation.
"""

from .environment import require_fenicsx

require_fenicsx()
