"""The layer between DOLFINx and the rest of the offline stage.

Above it, a vector is a real NumPy array of the dofs that a rank owns, and a matrix is a `Matrix`.
In reading order:

- `parallel`: collective calls that cannot hang. Read it before any other offline code.
- `complex_pairs`: complex numbers as pairs of real ones.
- `csr_blocks`: sums, multiples, sizes and columns of SciPy's matrices, with few copies.
- `rectangular_matrix`: a sparse matrix distributed by rows, and its products with vectors.
- `matrix`: a square one, with its sums, its symmetry and the sizes of its rows.
- `numbering`: keys for cells and dofs, and random vectors, that no partition changes.
- `subspaces`: the parts and the components of a mixed or blocked space.
- `full_order_space`: from DOLFINx's Functions to those real arrays, and back.
- `affine_field`: values on dofs as a sum of thetas times vectors.
- `dofs`: the free dofs, and the Dirichlet data on the others.
- `scaling`: the scales in which entries of different units are compared.
- `arguments/`: what the user's arguments hold, and `piecewise`.
- `prescribed/`: Dirichlet conditions and initial states, and `dirichletbc`.
- `assembly/`: from UFL forms to matrices and vectors.
- `probes/`: values at points.
- `compiler_options`: the user's options for compiling forms.
- `space_description`: how a model file recognises its mesh and element.
- `visual_space`: the values of a field on a mesh that VTK can draw.
- `unstable`: every use of DOLFINx that goes past its stable Python API.
"""
