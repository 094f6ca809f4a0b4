"""Linear algebra of the size of the mesh: solvers, the inner product, and what is built on them.

Throughout, N is the number of free dofs, and n the number of these that this rank has. A block of k
vectors has the shape (n, k). M is the matrix of the inner product, |x| = sqrt(x^T M x) is the norm,
and |f|_* = sqrt(f^T M^-1 f) is the dual norm.

Solving linear systems:

- `linear_solver`: the interface of a solver, and its error.
- `choice`: which solver a matrix gets, by the cost model in `costs`.
- `shared_factor`: the solver for a factor that each rank holds whole.
- `cholesky`: that factor for a definite matrix, and the test of definiteness. `analyses` orders the
  rows, `assembly_tree` finds the structure, and `subtrees` shares the work among the ranks.
- `rough_factor`: the same in single precision, for search directions.
- `factor`: that factor for any other matrix, from MUMPS, with `mumps_errors`.
- `krylov`: distributed solvers of PETSc, with `rigid_body_modes` for multigrid.
- `block_multigrid`: PETSc's multigrid for many loads at once, inside the CG of `lockstep_cg`.
- `refinement`: the check and the iterative refinement of a full-order solution.

Measuring in the norm:

- `inner_product`: norms, dual norms, and bounds on rounding.
- `diagonal_minorant`: the proof of a diagonal matrix below M, on which those bounds rest.
- `inverse`: solves that come with a bound on their residual.
- `orthogonal`: a growing orthonormal set.

Eigenvalues:

- `spectra`: estimates, from SLEPc.
- `lanczos`: proofs of the ends of a spectrum.

`tuning` has the constants that trade cost against sharpness.
"""
