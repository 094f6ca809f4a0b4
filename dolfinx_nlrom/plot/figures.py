"""A Matplotlib figure that rank 0 writes or shows."""

import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from ..storage.modelfile import PathLike

_DOTS_PER_INCH = 110


def is_rank_zero() -> bool:
    """Whether this process is rank 0, or runs without MPI. The question does not start MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or mpi.COMM_WORLD.rank == 0


def make_figure(
    draw: Callable[[Figure], None], path: PathLike | None, size: tuple[float, float]
) -> Figure | None:
    """Let ``draw`` fill a new figure, and write it to ``path``, or show it if there is none.

    ``size`` is its width and its height in inches. Returns the figure on rank 0, and else None.
    """
    if not is_rank_zero():
        return None
    if path is None:
        from matplotlib import pyplot  # It manages windows, which a file does not need.

        figure = pyplot.figure(figsize=size, layout="constrained")
        draw(figure)
        pyplot.show()
    else:
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=_DOTS_PER_INCH)
    return figure
