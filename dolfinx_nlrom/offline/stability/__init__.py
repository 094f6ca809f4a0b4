"""Lower bounds of the stability constant, and their proofs.

An error bound is the dual norm of a residual divided by a lower bound of the coercivity constant
or, for a problem that is not coercive, of the inf-sup constant. Several strategies can find one.
Each is a function from a `StabilityProblem` to a `StabilityResult`, or to None if it does not
apply.

- `chooser.py`: the strategies in the order in which they are tried. Start reading here.
- `stability_problem.py`, `result.py`: what a strategy takes, what it returns, and the duties of
  one that claims a proof.
- `kept_factor.py`: the factor at an anchor, which a result can pass on to growth.
- `proved_formula.py`: turns a proved formula of either kind into a bound.
- `coercive/`: the strategies for coercive problems and for transients.
- `inf_sup/`: the strategies for all other problems.
- `definiteness.py`: proofs that a matrix is above a multiple of the inner product.
- `economy.py`: what a sharper bound saves later, beside what its proofs cost.
- `earlier_proofs.py`: what the search for a transient's a leaves to that for a + s m.
- `advice.py`, `diagnosis.py`: the words of a refusal, and the tests that show its cause.
- `tuning.py`: the constants that trade cost against sharpness.

A new bound is a new file, and an entry in one of two lists:

- A coercivity bound goes in `coercive/`, and in `coercive.computed.COERCIVITY_METHODS` before the
  last entry. It then serves stationary problems, transients and their mass.
- An inf-sup bound goes in `inf_sup/`, and in `chooser.STRATEGIES` between `from_coercivity` and
  `from_anchors`. `chooser.py` says which problems reach each place.

Models already evaluate and save a bound that is an expression of the parameters
(`proved_formula.py`), or linear constraints on the terms' Rayleigh quotients
(`coercive/constraint_search.py`). tests/offline/stability/test_proved_formula.py has a small
example of the first. Any other bound needs online code of its own. The field
`StabilityBound.pointwise` is such a case, and a search for "pointwise" shows what changes:

- Its record and its value: `online/pointwise_bound.py` and `online/stability_bound.py`.
- The compiled query: `kernels/matrix_inequalities.py`, `kernels/layout.py` and
  `kernels/compiled_query.py`. `online/packing.py` lays out its data, and `online/evaluator.py`
  counts its cost.
- The model file: `storage/stored_parts.py`, and docs/model-file.md.
- Training, if the bound can dip between samples: `offline/spaces/dips.py` and
  `training/samples.py`.
"""
