"""Training the paper's nonlinear manifold, ``u = V c + U X h(c)``.

The paper is Silva, Ragusa, Guo and Geelen, *Residual-Driven Lifting Identification for
Nonlinear-Manifold Reduced-Order Models of Parametrized Linear PDEs*. Numbers in parentheses, such
as (22), are those of its equations. docs/method.md translates its symbols.

    algorithm1.py        The paper's Algorithm 1, and where we depart from it. Start here.
    lifting.py           The matrix X in factors, and its fit to known coefficients.
    lifting_update.py    Step 2 of the algorithm: the best X for fixed latent coordinates.
    start.py             A start for the algorithm that is better than X = 0.
    folding.py           From a trained X to the small model that answers queries.
    dimension_search.py  How `reduce` finds a manifold that meets a tolerance.
    snapshot_fit.py      The baseline that the paper compares with: X fitted to snapshots.
"""
