"""Projection of the equations and outputs on a basis, with the residual's dual norm."""
