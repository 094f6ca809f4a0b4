"""Values at points of the mesh, for `point_value`. In reading order:

- `probe`: a compiled point value, which gives a row of a sparse matrix for each point.
- `location`: finds the cell of each point, on any number of ranks alike.
- `cell_maps`: Newton's method for a point's reference coordinates in a cell that may be curved.
"""
