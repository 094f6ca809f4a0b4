"""Forwards to `assessment` and `compression`."""

from .assessment import Assessment, assess
from .compression import fewest_leading_vectors, weighted_pod

__all__ = ["Assessment", "assess", "fewest_leading_vectors", "weighted_pod"]
