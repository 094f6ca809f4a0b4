"""The parameter domain, its samples and its cells, and scalar functions of the parameters.

    expressions.py    Thetas, which are functions of the parameters, as plain data.
    derivatives.py    Their derivatives.
    box.py            The names and ranges of the parameters, and a constraint on them.
    constraint.py     Finding points that meet a constraint, and moving others there.
    sampling.py       Random samples of a box.
    queries.py        The parameter values that a user gives, and the shape of their batch.
    query_formats.py  The dicts, tables, records and grids in which they may be written.
    cuts.py           Where to cut a cell of the box in two.
    cell_tree.py      A tree of such cuts.

In all shapes, S is the number of parameters, and n or m is a number of points.
"""
