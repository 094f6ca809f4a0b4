"""The tuning constants of the stability stage."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StabilityTuning:
    """How much work goes into a stability bound, and how sharp it has to be."""
