"""What the two scripts behind `make paper` share: cached blocks, and charts of sweeps."""

import warnings

from mpi4py import MPI

from matplotlib.figure import Figure

import dolfinx_nlrom as nlrom
from tools import say, table


def cached_blocks(problem, path, create_basis, picture, count):
    """The blocks saved at ``path``. A first run computes them, and draws the first modes."""
    if MPI.COMM_WORLD.bcast(path.exists() and picture.exists()):
        try:
            return nlrom.load(path, problem.V)
        except nlrom.ModelFileError as error:
            say(f"{error} Computing it again.")
    basis = create_basis()
    nlrom.plot.modes(basis, picture, count=count)
    blocks = nlrom.project(problem, basis)
    blocks.save(path)
    return blocks


def train_quietly(*arguments, **choices):
    """Sweeps go where training stalls. That is a result, and not a reason for a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return nlrom.train(*arguments, **choices)


def chart(path, ylabel, *panels):
    """Print and draw each panel: an axis label, and curves ``{label: {x: y}}``."""
    figure = Figure(figsize=(5.5 * len(panels), 4.2), layout="constrained")
    for axes, (xlabel, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels):
        say(f"\n{path.stem}: {ylabel} against {xlabel}")
        for (label, points), marker in zip(curves.items(), "os^vD<>"):
            axes.semilogy(
                list(points), list(points.values()), marker=marker, fillstyle="none", label=label
            )
            table(["", *(f"{x:g}" for x in points)], [(label, *points.values())])
        axes.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if "tolerance" in xlabel else "linear")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=110)
