"""The four stages of `reduce`, for each class of problem.

- `interface`: `Stages`, which says what each stage takes and gives.
- `request`: the arguments of `reduce`, their checks, and its tuning.
- `stationary_stages`: the stages of an `AffineProblem`.
- `transient_stages`: the stages of a `TransientProblem`.

"A new class of problem" in docs/contributing.md lists all that a further class needs.
"""
