"""Lower bounds of the coercivity constant."""
