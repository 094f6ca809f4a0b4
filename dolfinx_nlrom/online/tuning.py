"""The tuning constants of the evaluation of queries. They trade time against time or memory."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OnlineTuning:
    """How a batch is cut up and shared among threads, and where single precision is tried.

    Attributes:
        piece_size: The kernel gets a batch in pieces of at least this many queries, whose arrays
            stay in the processor's cache.
        packs_per_chart: A piece is also long enough for this many SIMD packs of queries in the
            average chart. Only queries of one chart share a pack, so short pieces leave lanes idle.
        threaded_nanoseconds: A batch is shared among threads if `query_cost` predicts more work
            than this. Below it, starting the threads costs more than they save.
        threads: How many threads share such a batch. None takes `machine.threads`.
        chunk_numbers: NumPy code works on so many queries at once that an array holds about this
            many numbers, which is 2 MB. More would cost memory, and fewer would cost calls.
        min_chunk_rows: The least number of queries in such a chunk, however wide its arrays are.
        max_simd_size: The samples of growth and training are solved in SIMD packs up to this many
            unknowns. Beyond it, a pack of matrices no longer fits in the cache.
        mixed_precision_size: From this many unknowns on, a factor in single precision and
            one correction cost less than a factor in double precision.
        mixed_precision_group: So many systems are corrected together. They share one
            matrix product for their residuals, and their factors are held at the same time.
    """

    piece_size: int = 8192
    packs_per_chart: int = 8
    threaded_nanoseconds: float = 1e6
    threads: int | None = None
    chunk_numbers: int = 2**18
    min_chunk_rows: int = 16
    max_simd_size: int = 450
    mixed_precision_size: int = 128
    mixed_precision_group: int = 12


DEFAULT_ONLINE_TUNING = OnlineTuning()
