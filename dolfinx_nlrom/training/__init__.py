"""Training: from a projected problem to a model. It is serial, dense and independent of FEniCSx.

There are two ways in:

    train.py                `train`, which makes the model that its arguments describe.
    representation.py       The last stage of `reduce`, which chooses a model for a tolerance.
    representation_task.py  What that stage is given, and what it returns.

They make two kinds of model beside the linear one:

    manifold/               The paper's nonlinear manifold. algorithm1.py is its Algorithm 1.
    piecewise/              Charts: a small linear space for each cell of the parameter box.

The other files serve both:

    samples.py              Parameter values with their thetas and stability bounds.
    assessment.py           The linear model's solutions and bounds at samples.
    compression.py          Ordering a basis by importance, and cutting it to size.
    fresh_bounds.py         The bounds by which a trained model is judged.
    argument_checks.py      Checks of the user's arguments.
    one_rank.py             Training on one MPI rank for all.
    tuning.py               The constants that trade the time of training against its result.
"""
