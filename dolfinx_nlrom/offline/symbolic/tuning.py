"""The tuning constants of empirical interpolation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SymbolicTuning:
    """How coefficients and data are interpolated where parameters and x cannot be separated.

    Attributes:
        max_terms: The most terms of one interpolant. Each is an affine term of the model, and the
            cost of a query grows with the square of their number.
        search_points: The search for magic points looks at about this many points of the domain.
        check_points: The error of an interpolant is evaluated online at this many further points.
        safety_factor: The measured error of an interpolant is multiplied by this, because it was
            measured at samples only.
        data_tolerance: The error, relative to their peak, to which Dirichlet and initial data are
            interpolated. It is near their rounding, since one interpolant serves every ``rtol``.
        worst_data_error: Data whose interpolant has a larger relative error are refused.
    """

    max_interpolation_terms: int = 120
    search_points: int = 20_000
    check_points: int = 6
    safety_factor: float = 2.0
    data_tolerance: float = 1e-12
    worst_data_error: float = 1e-10
