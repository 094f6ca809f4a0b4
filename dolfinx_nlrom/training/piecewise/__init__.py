"""Training the piecewise linear model: its cells, and the chart of each."""
