"""Everything that has the size of the mesh. It runs on all ranks, and needs FEniCSx.

Each folder uses only those before it:

- `symbolic/`: parameters, and how UFL forms are read and split into affine terms.
- `discrete/`: ranks, dofs, distributed matrices and assembly.
- `solvers/`: linear solvers, spectra, the inner product and orthogonalisation.
- `affine/`: the assembled affine terms, and the equations that are made of them.
- `stability/`: lower bounds of the coercivity and inf-sup constants.
- `problems/`: the public problem classes, and how each becomes its discretisation.
- `spaces/`: reduced bases, and the projection on them.
- `stages/`: the four stages of `reduce`, for each class of problem.

`bases`, `projecting` and `validation` hold the other public functions. `environment` refuses
versions of FEniCSx that the package does not support.
"""

from . import environment as environment  # It refuses a wrong stack.
