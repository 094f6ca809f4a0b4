"""From UFL forms to matrices and vectors. In reading order:

- `assembled_form`: the result, which is a form's blocks on the free dofs and on the Dirichlet data.
- `assembler`: compiles forms, assembles them, and cuts them into those blocks.
- `sparse_rows`: the calls of DOLFINx that assemble a matrix.
- `measures`: the checks of a measure against the mesh, its cells or facets, and its rule.
- `clusters`: the few values that a marker or a normal takes on the mesh.
"""
