"""Parameters, and how a UFL form that holds them becomes a sum of affine terms.

A reduced model needs each form as ``sum_q theta_q(mu) a_q(u, v)``, where no ``a_q`` depends on the
parameters mu. The user need not write it so. Take, with parameters k and c::

    (k * inner(grad(u), grad(v)) + exp(c + x[0]) * u * v + sin(c * x[1]) * v * u.dx(0)) * dx

1. `forms` reads the argument as a list of written terms, and checks them.
2. `splitting` fixes the quadrature rule of each integral. Where a parameter is entangled only with
   a quantity that takes a few values, `materials` and `cases` put in each value in turn.
3. `splitting_rules` walks the integrand from its leaves up, and multiplies out. The result is a
   sum of products ``theta(mu) * field(x, mu) * rest``, where ``rest`` has no parameter:

   ========  ==============  ==========================
   theta     field           rest
   ========  ==============  ==========================
   k         none            inner(grad(u), grad(v))
   exp(c)    none            exp(x[0]) * u * v
   1         sin(c * x[1])   v * u.dx(0)
   ========  ==============  ==========================

   (To keep both factors moderate, the middle of the range of c is in fact moved from the first
   exponential into the second.)

4. On the way, `translation` turns each theta into plain data, which a saved model can evaluate
   without UFL.
5. A product without a field is an exact affine term. A field is interpolated empirically, by
   `inseparable_coefficient` and `magic_points`, and so becomes several more.

`offline.affine` then assembles the terms, merges them with the help of `dependence`, and checks
their sum against the form as written. Nothing here calls MPI. A function that needs to know the
values on the whole mesh is given a collective callback.

What the user writes:
    parameter: `Parameter` and `Input`.
    value_readings: Where the user's code has copied a number from a parameter.
    point_values: `point_value`, a source or a probe at a point.
    user_values: Numbers, lists and expressions that stand for a material or for data.

Reading it:
    forms: Lists of terms and outputs, as `WrittenTerm` records.
    form_checks: The refusal of forms that cannot be meant.
    output_expansion: Outputs that are written with a Function for the solution.

Splitting it:
    splitting: From a form to its affine terms. Start reading here.
    separated_sums: Sums of ``theta * field * rest``, and their arithmetic.
    splitting_rules: The rule for each kind of UFL node.
    materials: An integrand in each material of a piecewise coefficient.
    cases: An integrand for each value of a quantity that takes only a few.
    dependence: Linear relations among thetas, which save terms.
    inseparable_coefficient: A field as a formula in the parameters and in its values at a point.
    magic_points: The greedy search of the empirical interpolation method.
    tuning: The constants that trade cost against the number of terms.

Thetas as plain data:
    translation: The `Translator`, which knows the parameters of a problem.
    parameter_lists: The checks of ``parameters``, ``inputs`` and ``constraint``.
    scalar_translation: The walk that turns one UFL scalar into an expression.
    complex_thetas: Complex arithmetic on pairs of real expressions.
    channels: A theta taken apart by the inputs of a transient.

Tools for UFL:
    inspection: What an expression depends on.
    substitution: An expression with parts replaced, a branch taken, or restrictions moved.
    quadrature: The rule that FFCx gives a form as written.
    integers: The whole numbers that FFCx computes with in C's ``int``.
    conjugates: Lowering, and conjugates in DOLFINx's complex build.
    index_notation: UFL's index notation on NumPy arrays.
    gradient_block: The coefficient of the product of two gradients, for coercivity bounds.
"""
