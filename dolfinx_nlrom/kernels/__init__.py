"""All compiled code. It works on plain arrays, and speeds up NumPy code of the other layers.

Three words recur. A *pack* is a SIMD vector of `LANES` doubles, which is 4 or 8. A *lane* is one
slot of a pack, and mostly belongs to one query. A *tile* is the work space of the `LANES` queries
that share their packs.

The tools:

- `jit`: the decorators that compile a function. `cache`: the machine code on disk.
- `simd`: a vector type that holds a number for each of several queries. `sums`: sums of those.

A stationary query, whose definition in NumPy is `online.query`:

- `layout`: how a model and the work space are laid out in flat arrays.
- `compiled_query`: the steps in their order, with the charts, the thetas and the stability bound.
- `chart_systems`: the solve and the residual. `query_bounds`: the field's bounds, and the outputs.
- `bounds`: the scalar formulas that end each bound. `sensors`: the arrays of sensors.

What those steps call, and other layers too:

- `operations`: the interpreter of thetas.
- `simplex` and `matrix_inequalities`: the linear program and the pointwise part of a stability
  bound.
- `galerkin_table`, `batch_solve` and `single_solve`: small dense solves, for many queries or one.

The rest:

- `residuals`: bounds at the samples of growth and training.
- `latent`: the Newton and Gauss-Newton solver on a manifold.
- `arnoldi` and `recurrences`: the rational Krylov subspace and the time steps of a transient.
- `elimination` and `multifrontal`: the symbolic and the numerical phase of a sparse Cholesky
  factorisation. `blas`: their calls of BLAS and LAPACK.
- `sparse_product` and `compensated`: sparse products that have the size of the mesh.
- `vector_groups`: the interleaved vectors that those products take, with their sums and products.

No kernel checks an index. Whoever calls one answers for the shapes of the arrays.
"""
