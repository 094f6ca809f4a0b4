"""The piecewise linear model: a small space for each cell of the parameter box."""
