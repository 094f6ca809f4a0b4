"""The paper's model: a nonlinear manifold, and the equation for a point on it."""
