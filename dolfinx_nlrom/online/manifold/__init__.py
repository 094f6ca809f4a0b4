"""The paper's model as it answers queries: the nonlinear manifold ``u = V c + U X h(c)``.

    features.py            The feature maps h.
    latent_equation.py     The manifold of a reduced system, and the equation for c on it.
    manifold_surrogate.py  The model that has one manifold, or one linear space.

training/manifold/ finds the lifting X, and kernels/latent.py has the compiled Newton iteration.
"""
