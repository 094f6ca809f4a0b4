"""Lower bounds of the coercivity constant.

The three strategies of the chooser:

- `stated.py`: the user's own bound, which is checked at some parameter values.
- `computed.py`: a bound that needs no statement. Its `COERCIVITY_METHODS` are the three methods
  below, and a new coercivity bound joins that list. `method_input.py` is their interface.
- `shifted.py`: the bound of a transient, for a or for a + s m. `mass_bounds.py` proves m definite.

The methods, all of which collect their results in the `ConstraintSearch` of `constraint_search.py`:

- `min_theta.py`: for semidefinite terms whose thetas keep their signs.
- `pointwise_comparison.py`: for many indefinite terms whose sum has a definite coefficient. It
  compares `gradient_part.py` on the groups of mesh cells of `cell_groups.py`, or through `korn.py`.
- `successive_constraints.py`: for any coercive operator. It also sharpens a weak min-theta bound,
  at the thetas that `ray_planning.py` chooses. `constraint_prover.py` proves its numbers, and
  `ritz_space.py` estimates them with no new factor.

The pointwise comparison reads the coefficients from `coefficient_table.py`, which is built with
`integral_table.py` and `gradient_quadrature.py`, and checked with `cellwise_form.py`.
"""
