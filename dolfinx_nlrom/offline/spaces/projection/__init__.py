"""Projection of the equations and outputs on a basis, with the residual's dual norm.

Every residual is a combination of the *residual terms*: the loads, and each term of the operator
applied to each basis vector. A projection is their values on the basis, and their coordinates in an
orthonormal *residual basis*, in which a dual norm is a plain sum of squares.

- `projected_problem`: the projection stage of `reduce`, which gives the whole `ReducedProblem`.
- `growing`: the interface of a projection that follows a basis as it grows.
- `projector`: the exact projection, with the defects that make its norms bounds.
- `sketch`: a cheaper projection with estimated norms, which only steers growth.
- `probes`: the certificate of a large space, from the values of its residuals on random vectors.
- `white_loads`: the random loads behind the probes of both.
- `support`: the dofs that a term touches, to which both confine its products.
- `projected_outputs` and `outputs_in_time`: the outputs of stationary and transient problems.
"""
