"""The sizes by which the queries of a transient trade memory against speed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SteppingTuning:
    """How the time steps of a batch are grouped. The bounds hold for any values.

    Attributes:
        window_states: The number of states, counted over steps and queries, that are in memory
            together. More of them spread the interpreter's overhead over more steps, and take more
            memory.
        min_window_steps: A window has at least this many steps, however many queries share it.
        chunk_queries: At most this many queries with the same parameter values make their steps
            together, so that one product of matrices advances all of them.
        qr_residuals_per_row: The residual factor is made square by a QR factorisation only if it
            will give more than this many residuals for each of its rows, to repay that work.
        qr_columns_per_row: The residual factor must also have more than this many columns for each
            of its rows, or else the square one would save too little.
    """

    window_states: int = 512
    min_window_steps: int = 32
    chunk_queries: int = 32
    qr_residuals_per_row: float = 4
    qr_columns_per_row: float = 1.5
