"""The DOLFINx objects among the arguments of a problem. In reading order:

- `traversal`: walks through an argument, to find its Functions and its complex numbers.
- `unknown`: reads the argument ``u``, which stands for the solution in outputs.
- `tagged`: the public `piecewise`, a coefficient with a value for each cell tag.
"""
