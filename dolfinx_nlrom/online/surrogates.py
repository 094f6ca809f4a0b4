"""The stationary surrogates, under one name."""

from .manifold.manifold_surrogate import ManifoldSurrogate
from .piecewise.piecewise_surrogate import PiecewiseSurrogate
from .surrogate import StationarySurrogate, Surrogate

__all__ = ["ManifoldSurrogate", "PiecewiseSurrogate", "StationarySurrogate", "Surrogate"]
