"""The piecewise linear model: a small space for each cell of the parameter box.

- `atlas`: a chart, and all charts packed into the arrays that the kernel and a model file hold.
- `piecewise_surrogate`: the model that answers each query in its chart.

`training.piecewise` makes the charts, and `parameters.cell_tree` finds the cell of a query.
"""
