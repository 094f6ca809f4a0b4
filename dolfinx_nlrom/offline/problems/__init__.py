"""The public problem classes, and how each becomes the discretisation that the stages take.

A problem class is three files:

    the public face         its recipe              its discretisation
    affine_problem.py       stationary_recipe.py    discretisation.py
    transient_problem.py    transient_recipe.py     transient_discretisation.py

The face has the signature and the documentation, and puts the arguments in a record. The recipe
calls the shared steps in order, with the steps of its own class between them. The discretisation
holds the result, and derives from it the stability bound and the equations.

The shared steps never ask which class they serve:

    arguments.py     `ProblemArguments`, the record of what the user gave.
    statement.py     Read the forms, and refuse arguments that cannot be meant.
    assembling.py    Set up the dofs, assemble the terms, extend the Dirichlet data, final checks.
    norms.py         Choose the inner product.
    frozen.py        Warnings about parameters that have no effect.
    tuning.py        The tuning constants that a problem carries.

To add a problem class, write its three files, with those of the transient as a model:

1. The discretisation is a subclass of `Discretisation`. Its equations go in affine/equations.py.
2. The recipe has a subclass of `ProblemArguments` for the further arguments. A further bilinear
   form, such as a mass, is read, checked and assembled once it is listed in ``further_forms``.
3. The face calls the recipe.

The shared steps do not put a further form into the error bound. Unless the new class does these
three things, its models can be called certified with a false bound:

- The recipe raises the operator's allowance to cover that form's rounding, as
  `_with_allowance_for_mass` does.
- The discretisation overrides `_affine_sums` and `_with_interpolation_tol`, so that interpolation
  of that form is refined, and makes the bound an estimate.
- It overrides `_stability_problem`, so that the stability bound is for the operator that it solves.

"A new class of problem" in docs/contributing.md lists the further steps, outside this folder.
"""
