"""The space of a transient, which is grown at frequencies and checked in time.

- `frequencies`: the time steps as a family of stationary equations, with its samples.
- `time_check`: runs the model on test signals, and tightens the frequencies until that passes.
- `krylov_depth`: chooses the small subspace in which a query makes its steps.
"""
