"""The parameter domain, its samples and its cells, and functions of the parameters."""
