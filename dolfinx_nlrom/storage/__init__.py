"""The model file. docs/model-file.md describes its format.

From the outside in:

- `modelfile`: ``save`` and ``read``, which the public calls use.
- `schema`: the version and the kind of a file, and which of the following writes and reads it.
- `stored_stationary` and `stored_transient`: what each kind of model adds to its problem.
- `stored_problem`, `stored_outputs` and `stored_parts`: the reduced problem and its pieces.
- `stored_basis` and `stored_mesh`: the parts that have the size of the mesh, which are streamed.
- `file_contents`: a header and named arrays, on their way in and out.
- `archive`: the zip file that holds them.

Each part has a ``write_`` function, and below it the ``read_`` function that undoes it. Both spell
out every key, so that renaming a field of a class cannot change the format. Some keys are therefore
other words than the code's, such as ``lifts/`` for the Dirichlet extensions.
"""
