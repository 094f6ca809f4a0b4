"""Factors, Krylov methods, spectra, the inner product, and orthogonalisation."""
