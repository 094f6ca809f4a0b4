"""A trajectory as files that ParaView plays."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..common import checks
from ..models.model import Model, fields_of
from ..models.transient_model import Frames, TransientModel, TransientSolution, frames_of
from ..storage.modelfile import PathLike, as_path
from .grids import in_time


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
    """
    fields = fields_of(model)
    with fields.collective():
        if not isinstance(model, TransientModel):
            raise TypeError("model is stationary. Use plot.grid(model, solution).save(path).")
        trajectories, path = frames_of(model, solution, np.array), as_path(path)
        if np.ndim(solution.error_bound):
            raise ValueError("solution is a batch. Give the answer to one query.")
        if path.suffix != ".pvd":
            raise ValueError(f"path must end in .pvd, and is {path}.")
        if not path.name.isprintable():  # The .pvd file lists its neighbours, in XML.
            raise ValueError(f"path has a control character in {path.name!r}. Choose a plain name.")
        last = len(solution.times) - 1
        kept = [*range(0, last, checks.require_integer("every", every)), last]
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        fields.on_root(lambda: path.parent.mkdir(parents=True, exist_ok=True))
        states = Frames(lambda k: trajectories[0][kept[k]], range(len(kept)))
        grids = in_time(fields, states, False)
        for index, (time, grid) in enumerate(zip(solution.times[kept].tolist(), grids)):
            name = f"{path.stem}_{index:06d}.vtu"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
            if grid is not None:
                grid.save(path.with_name(name))
        fields.on_root(lambda: ElementTree.ElementTree(root).write(path, xml_declaration=True))
    return path
