"""A Matplotlib figure that rank 0 writes or shows, and the labels of a scale."""

import math
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from ..storage.modelfile import PathLike


def label_format(low: float, high: float, digits: int) -> str:
    """One with so many ``digits`` of the range, so that 300 and 300.4 get different labels."""
    hidden = int(math.log10(max(-low, high) / (high - low) * 5)) if high > low else 0
    return f"%.{digits + min(hidden, 10)}g"


def figure_of(
    draw: Callable[[Figure], None], path: PathLike | None, size: tuple[float, float]
) -> Figure | None:
    """Let ``draw`` fill a figure of ``size`` inches, and write or show it. None off rank 0."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.rank:
        return None
    if path is None:
        from matplotlib import pyplot
    figure = (pyplot.figure if path is None else Figure)(figsize=size, layout="constrained")
    draw(figure)
    if path is None:
        pyplot.show()
    else:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    return figure
