"""Transient models: their data, their time steps, and the bound on a trajectory."""
