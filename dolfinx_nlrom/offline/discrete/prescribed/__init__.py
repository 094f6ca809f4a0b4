"""Values that the user prescribes on dofs: Dirichlet data and initial states.

Each becomes an `AffineField`, which is a sum of thetas times fixed vectors. In reading order:

- `dirichlet`: the public `dirichletbc`, whose data are a UFL expression.
- `conditions`: reads the argument ``bcs``.
- `initial`: reads the argument ``initial``.
- `expression_data`: splits a UFL expression into such a sum, and checks the result.
- `inseparable`: empirical interpolation of what cannot be split exactly.
- `interpolator`: DOLFINx's interpolation of an expression or a callable, near some dofs.
"""
