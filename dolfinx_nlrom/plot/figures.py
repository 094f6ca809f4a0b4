"""A Matplotlib figure that rank 0 writes or shows."""

import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from ..storage.modelfile import PathLike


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
