"""The tuning constants of splitting and of empirical interpolation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SymbolicTuning:
    """How hard a form is split and how that is checked, and how the rest is interpolated.

    Splitting is exact, but can give many terms. Each affine term is compiled and assembled, and the
    cost of a query grows with the square of their number. Interpolation takes over where the limits
    on splitting are passed, and the error bound is then an estimate.

    Attributes:
        max_cases: The most regions into which conditions on x cut an integrand, and the most
            distinct values of piecewise constant quantities that are put in one by one. Each case
            is split on its own, and has terms of its own.
        max_products: A power of a sum is multiplied out if that gives at most this many products.
            Multiplying out more costs more than interpolating the power.
        max_expanded_power: The highest power of a sum that is multiplied out.
        max_unjoined_parts: Up to this many parts of one integrand are compiled as they come. Among
            more, relations between the thetas are sought first, which saves compiling.
        max_interpolation_terms: The most terms of one interpolant.
        search_points: The search for magic points looks at about this many points of the domain.
        search_samples: The search starts from this many parameter values, and each of its rounds
            is checked at as many fresh ones. Time and memory grow in proportion.
        search_samples_one_parameter: What replaces ``search_samples`` in a problem with one
            parameter, whose range fewer samples cover.
        search_rounds: The most times that the search is made. Each time that it misses its
            tolerance at fresh parameters, the worst of them join its samples.
        check_points: The error of an interpolant is evaluated online at this many further points.
        safety_factor: The measured error of an interpolant is multiplied by this, because it was
            measured at samples only.
        lowest_share_target: For a positive coefficient, points are chosen until its minimum over
            all points exceeds this share of the minimum over the chosen ones. A higher share
            sharpens the coercivity bound, and needs more points.
        max_lowest_points: The most such points. Each query evaluates the coefficient at all.
        data_tolerance: The error, relative to their peak, to which Dirichlet and initial data are
            interpolated. It is near their rounding, since one interpolant serves every ``rtol``.
        worst_data_error: Data whose interpolant has a larger relative error are refused.
        rtol_share: Where the user gives no ``interpolation_tol``, `reduce` starts with this share
            of its ``rtol``.
        operator_error_share: The interpolation error of the operator, divided by the stability
            bound, may be this share of ``rtol``.
        retry_margin: If that error is larger, the tolerance is divided by the excess times this
            margin, since there is only one retry.
        max_retry_excess: The excess counts up to this factor. It is infinite where the stability
            bound is zero.
        large_form_entries: The self-check assembles the action of a bilinear form as a vector if
            its element matrices have this many entries in all. The matrices that this spares then
            take about as long as the compiler does for the further form.
    """

    max_cases: int = 32
    max_products: int = 64
    max_expanded_power: int = 8
    max_unjoined_parts: int = 4

    max_interpolation_terms: int = 120
    search_points: int = 20_000
    search_samples: int = 384
    search_samples_one_parameter: int = 128
    search_rounds: int = 4
    check_points: int = 6
    safety_factor: float = 2.0
    lowest_share_target: float = 0.9
    max_lowest_points: int = 32
    data_tolerance: float = 1e-12
    worst_data_error: float = 1e-10

    rtol_share: float = 2e-3
    operator_error_share: float = 0.1
    retry_margin: float = 3
    max_retry_excess: float = 1e4

    large_form_entries: float = 4e6
