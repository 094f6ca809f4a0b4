"""Reduced spaces: how a basis is found, and how a problem is projected on it.

These are the second and third stages of `reduce`. In reading order:

- `family`: the equations that need a space, with their stability bound.
- `imaginary_duals`: lets the two parts of a complex output share a dual space.
- `growth/`: grows one space from residuals. `growth.driver.grow_space` is the only way in.
- `certificates`: whether exact norms or random probes certify a space, and with what risk.
- `cell_spaces`: the primal and dual spaces of the box, or of one cell of it.
- `patches/`: covers the box with cells where one space would be too large.
- `transient/`: a transient as a family of equations at frequencies, and the check in time.
- `projection/`: projects equations and outputs on a space, with their residual norms.
- `dips` and `obstacles`: where the error bound peaks, and what to tell a user who misses ``rtol``.
- `basis`, `eigen` and `pod`: the public `Basis`, and the bases that are not grown.
- `distributed_fields`: a basis as the part of a model that has the size of the mesh.
- `tuning`: the constants that steer all this.
"""
