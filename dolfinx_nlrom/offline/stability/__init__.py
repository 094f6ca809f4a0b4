"""Lower bounds of the stability constant, and their proofs."""
