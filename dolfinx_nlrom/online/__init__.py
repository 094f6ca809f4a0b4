"""The model and its file. Serial, and independent of FEniCSx and of the other subpackages."""
