"""Pictures: fields with PyVista, and curves with Matplotlib.

A function that takes a ``path`` writes its picture there without opening a window. With none it
shows the picture in a window or a notebook. Under MPI, call it on every rank: rank 0 draws.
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
