"""A problem as sums of assembled affine terms, theta_q(mu) A_q, and the equations that they give.

What the later stages take:
    terms.py             `AffineSum`: an operator or a load as a sum of terms.
    functionals.py       `Functional`: an output.
    extensions.py        The Dirichlet data, extended into the domain.
    equations.py         The systems on the free dofs, and the layout of a row of thetas.

How a written form becomes an `AffineSum`:
    decomposition.py     Split, assemble, merge, check.
    units.py             The scales of the dofs, and equations brought to like units.
    merging.py           As few terms as the sum really has.
    remainders.py        The size of what is dropped from a form.
    interpolation.py     Empirical interpolation of what cannot be split.

The self-check:
    self_check.py        The affine terms beside the forms as they were written.
    sum_comparison.py    The comparison of one sum at one point.
    written_forms.py     The action of a written form, from its matrix or as a vector.
    compiler_checks.py   Two cases in which DOLFINx does not compute what a form says.
    data_check.py        The affine Dirichlet data beside the conditions as they were written.

The full-order truth:
    full_order.py        Stationary solves.
    trajectories.py      Time steps.
    written_outputs.py   The outputs as they were written, for `validate`.
"""
