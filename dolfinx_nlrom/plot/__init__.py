"""Pictures: fields with PyVista, and curves with Matplotlib.

A function that takes a ``path`` writes its picture there without opening a window. With none it
shows the picture in a window or a notebook. Under MPI, call it on every rank: rank 0 draws.

The files are internal. Importing them needs no FEniCSx, but for ``surfaces``.

Fields on the visualisation mesh:
    grids: `grid`, a field as a PyVista grid.
    paraview: `series`, a trajectory as files for ParaView.
    nodes: Cells of a high degree, moved to the nodes that VTK assumes.
    visible_surface: The part of a mesh that can be seen, in flat pieces.
    labels: VTK's font, users' text in it, and the numbers of a colour scale.

Panels of Functions:
    maps: `fields`, `modes` and `error_maps`, which compute the panels.
    surfaces: The components of a Function as surfaces.
    panels: A grid of panels, its colour scales, and how it is drawn.

The interactive view:
    explorer: `explore` and its window.
    sliders: A slider for one parameter.
    subjects: What the sliders ask of a stationary or a transient model.
    scene: The surface whose colours and shape follow the solution.
    readout: The bound and the outputs as lines of text.

Matplotlib figures:
    curves: `error_curves`, `history` and `outputs`.
    chart_cells: `charts`.
    figures: How rank 0 writes or shows a figure.
"""

try:
    from .chart_cells import charts
    from .curves import error_curves, history, outputs
    from .explorer import explore
    from .grids import grid
    from .maps import error_maps, fields, modes
    from .paraview import series
except ModuleNotFoundError as error:
    raise ImportError(
        f"Plotting needs {error.name}. In a clone of dolfinx_nlrom, run `pip install '.[plot]'`."
    ) from error

__all__ = [
    "charts",
    "error_curves",
    "error_maps",
    "explore",
    "fields",
    "grid",
    "history",
    "modes",
    "outputs",
    "series",
]
