"""The public results, which need no FEniCSx. They check arguments, and leave the work to `online`.

In reading order:

- `model`: `Model`, with all that every model can do. `Model.solve` is where a query starts.
- `solution`: `BaseSolution`, with what every solution has, and the stationary `Solution`.
- `transient_model` and `transient_solution`: the subclasses of these that add time.
- `frames`: the sequence that holds a transient's field at each time.
- `blocks`: `Blocks`, a projected problem that is not yet a model.
"""
