"""The assembled affine terms, their self-check, the Dirichlet lifts, and the equations."""
