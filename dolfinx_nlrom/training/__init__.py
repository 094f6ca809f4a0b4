"""Blocks in, model out. Serial, and independent of FEniCSx."""
