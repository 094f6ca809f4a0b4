"""Lower bounds of the stability constant, and their proofs.

An error bound is the dual norm of a residual divided by a lower bound of the coercivity constant
or, for a problem that is not coercive, of the inf-sup constant. Several strategies can find one.
Each is a function from a `StabilityProblem` to a `StabilityResult`, or to None if it does not
apply.

- `chooser.py`: the strategies in the order in which they are tried. Start reading here.
- `stability_problem.py`, `result.py`: what a strategy takes, and what it returns.
- `coercive/`: the strategies for coercive problems and for transients.
- `inf_sup/`: the strategies for all other problems.
- `definiteness.py`: proofs that a matrix is above a multiple of the inner product.
- `advice.py`, `diagnosis.py`: the words of a refusal, and the tests that show its cause.
- `tuning.py`: the constants that trade cost against sharpness.

A new bound is one new file in `coercive/` or `inf_sup/`, and one line in `chooser.STRATEGIES`. If
it can be written as an expression of the parameters or as linear constraints on the terms' Rayleigh
quotients, it is a `StabilityBound`, which models already evaluate and save.
"""
