"""A trajectory as files that ParaView plays: a ``.vtu`` file for each time, and their list."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..common import checks
from ..models.frames import Frames
from ..models.model import Model, fields_of
from ..models.transient_model import TransientModel, frames_of
from ..models.transient_solution import TransientSolution
from ..storage.modelfile import PathLike, as_path
from .grids import grids_in_time


def series(model: Model, solution: TransientSolution, path: PathLike, *, every: int = 1) -> Path:
    """Write the fields of a transient for ParaView, with the point data of `grid`.

    A model from ``load(path)`` needs no FEniCSx for this. Otherwise it is collective.

    Args:
        model: A transient model that has its basis.
        solution: Its answer to one query.
        path: The ``.pvd`` file to open. A ``.vtu`` file for each time goes beside it.
        every: Write the start, one step in so many, and the end.

    Returns:
        The path.

    Example:
        The transient model of the example of `reduce` makes twenty steps.

        >>> response = transient_model.solve({"k": 0.5, "c": 2}, {"power": 1})
        >>> written = nlrom.plot.series(transient_model, response, "series/u.pvd", every=10)
        >>> sorted(file.name for file in written.parent.iterdir())
        ['u.pvd', 'u_000000.vtu', 'u_000001.vtu', 'u_000002.vtu']
    """
    basis = fields_of(model)
    with basis.collective():
        if not isinstance(model, TransientModel):
            raise TypeError("model is stationary. Use plot.grid(model, solution).save(path).")
        trajectories = frames_of(model, solution, np.array)
        path = as_path(path)
        if np.ndim(solution.error_bound):
            raise ValueError("solution is a batch. Give the answer to one query.")
        _check_list_path(path)
        last_step = len(solution.times) - 1
        steps = [*range(0, last_step, checks.require_integer("every", every)), last_step]
        file_names = [f"{path.stem}_{index:06d}.vtu" for index in range(len(steps))]

        basis.on_root(lambda: path.parent.mkdir(parents=True, exist_ok=True))
        states = Frames(lambda index: trajectories[0][steps[index]], range(len(steps)))
        for name, grid in zip(file_names, grids_in_time(basis, states, on_all_ranks=False)):
            if grid is not None:
                grid.save(path.with_name(name))
        basis.on_root(lambda: _write_list(path, solution.times[steps].tolist(), file_names))
    return path


def _check_list_path(path: Path) -> None:
    if path.suffix != ".pvd":
        raise ValueError(f"path must end in .pvd, and is {path}.")
    if not path.name.isprintable():  # The .pvd file lists its neighbours, in XML.
        raise ValueError(f"path has a control character in {path.name!r}. Choose a plain name.")


def _write_list(path: Path, times: list[float], file_names: list[str]) -> None:
    """Write the ``.pvd`` file, which names the file of each time."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in zip(times, file_names):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    ElementTree.ElementTree(root).write(path, xml_declaration=True)
