"""The online stage of a transient: time steps in a reduced space, with their error bound.

In reading order:

- `clock`: the times and the time scheme.
- `signals`: the user's parameter values and input signals as one batch. `logs` and `stamps/` read
  signals from tables with time stamps.
- `term_tables`: the state of a transient, and the layout of its thetas and projected terms.
- `transient_outputs`: an output as a function of the state, with its bound.
- `transient_surrogate`: the model as plain data.
- `transient_query`: the evaluation of a query, which joins the next two files.
- `stepper`: the time steps. `rational_krylov` builds the small subspace in which they are made.
- `error_estimator`: the error bound, which is accumulated along with the steps.
- `transient_gradients` and `state_space`: the derivatives of the outputs by the parameters, and
  the system in continuous time.
- `tuning`: the sizes that trade memory against speed.
"""
