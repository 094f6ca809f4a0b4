"""Ranks, dofs, distributed matrices, and assembly."""
