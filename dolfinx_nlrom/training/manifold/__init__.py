"""Algorithm 1 of the paper: training the lifting on the residual."""
