"""A reduced model as plain data, and the evaluation of a query. All of it is serial.

The data, in reading order:

- `reduced_system`: an affine system on a basis, with the dual norm of its residual.
- `extension_norms`: what the norm of a solution needs to know about the Dirichlet data.
- `stability_bound` and `pointwise_bound`: the lower bound of the stability constant.
- `outputs`: the kinds of output.
- `reduced_problem`: all of these together, which users meet as `Blocks`.
- `basis_fields` and `visual_mesh`: the interface to the basis, which has the size of the mesh.
- `surrogate`: what every kind of model has, with the `history` of its training.

Each kind of model has a folder, with a file for its surrogate:

- `manifold/`: the paper's polynomial manifold, of which one linear space is the simplest case.
- `piecewise/`: a small linear space for each cell of the parameter box.
- `transient/`: time steps in one linear space.

A stationary query comes from `Model.solve` to its surrogate's ``answer``, and then:

- `manifold.latent_equation` finds the coordinates, if the model is a curved manifold.
- `query` defines the linear solve, the outputs and all bounds in plain NumPy. Read it beside
  docs/bound.md.
- `evaluator` gets the same `answers` from the compiled kernel, and is what runs. `packing` lays a
  model out for that kernel, and `tuning` has its sizes.
- `gradients` differentiates the outputs, if that is asked for.

Whether the answer is ``certified`` is decided by `Model.solve` itself, in models/model.py.

`pencils` solves the complex systems that a transient's space is grown on.
"""
