"""Fields, modes and error maps as grids of PyVista panels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyvista

from ..common import checks
from ..models.model import Model
from ..parameters.queries import Values
from ..storage.modelfile import PathLike
from .figures import label_format
from .labels import caption, literal, set_font, shrink_to_fit

if TYPE_CHECKING:
    from dolfinx import fem, mesh

    from ..offline.problems.affine_problem import AffineProblem
    from ..offline.spaces.basis import Basis

_PANEL = (380, 440)


@dataclass
class _Panel:
    surface: pyvista.PolyData
    title: str


def fields(
    functions: "fem.Function | Sequence[fem.Function]",
    path: PathLike | None = None,
    *,
    titles: Sequence[str] | None = None,
    columns: int = 5,
    shared_scale: bool = False,
) -> None:
    """Draw Functions side by side, with a row for each component.

    Args:
        functions: A ``fem.Function`` or a list of them, all with as many components.
        path: The PNG file to write.
        titles: One for each Function, in which ``$...$`` is typeset. The default is their names.
        columns: The most panels in a row.
        shared_scale: Give the panels of a row one colour scale.
    """
    from dolfinx import fem

    from ..offline.discrete.parallel import collective_call

    functions = list(functions) if isinstance(functions, Sequence) else [functions]
    if not functions or not all(isinstance(function, fem.Function) for function in functions):
        raise TypeError("functions must be a fem.Function, or a list of at least one.")
    msh, rows = functions[0].function_space.mesh, []
    with collective_call(msh.comm):
        if titles is None:
            titles = [literal(function.name) for function in functions]
        elif isinstance(titles, str) or len(titles) != len(functions):
            raise ValueError(f"titles must be a list of {len(functions)}, one for each function.")
        else:
            titles = [caption(title) for title in titles]
        for start in range(0, len(functions), checks.require_integer("columns", columns)):
            rows += _rows(functions[start : start + columns], titles[start : start + columns])
        _draw(msh, rows, path, shared_scale, False)


def modes(
    basis: "Basis", path: PathLike | None = None, *, count: int = 10, columns: int = 5
) -> None:
    """Draw the first ``count`` functions of a `Basis`."""
    if not hasattr(basis, "__getitem__"):
        raise TypeError(
            f"basis must be a Basis, as from residual_basis, but it is a {type(basis).__name__}."
        )
    functions = list(basis[: checks.require_integer("count", count)])
    titles = [f"mode {i + 1}" for i in range(len(functions))]
    fields(functions, path, titles=titles, columns=columns)


def error_maps(
    problem: "AffineProblem",
    models: Model | Mapping[str, Model],
    values: Values,
    path: PathLike | None = None,
) -> None:
    """Draw the full-order solution less each model's, over the largest full-order dof value.

    There is a column for each parameter value, and a row for each model and component. A row
    has one colour scale, symmetric about zero.

    Args:
        problem: The `AffineProblem`.
        models: A `Model`, or a dict of them by the name to show.
        values: Parameter values.
        path: The PNG file to write.
    """
    from ..offline.discrete.parallel import collective_call, global_max
    from ..offline.problems.affine_problem import discretisation_of

    discrete = discretisation_of(problem)
    comm = discrete.comm
    with collective_call(comm):
        named = models if isinstance(models, Mapping) else {"error": models}
        for model in named.values() or [None]:
            checks.require_instance("models", model, Model, "reduce, train or load")
        array = discrete.parse_values(values, "values")[0]
        if not len(array):
            raise ValueError("values is empty. Give at least one parameter value.")
        exact, rows = problem.solve(array), []
        for name, model in named.items():
            errors = model.reconstruct(model.solve(array))
            for error, u in zip(errors, exact):
                error.x.array[:] = (u.x.array - error.x.array) / (
                    global_max(comm, abs(u.x.array)) or 1
                )
            where = [discrete.box.describe(row) for row in array]
            where = [text if len(text) < 36 else f"query {k}" for k, text in enumerate(where)]
            rows += _rows(errors, [literal(str(name), text) for text in where])
        _draw(problem.V.mesh, rows, path, True, True)


def _rows(functions: "Sequence[fem.Function]", titles: Sequence[str]) -> list[list[_Panel]]:
    from ..offline.discrete.parallel import global_max
    from .surfaces import components

    comm = functions[0].function_space.mesh.comm
    is_complex = bool(global_max(comm, [function.x.array.imag.any() for function in functions]))
    columns = [components(function, is_complex) for function in functions]
    if len(set(map(len, columns))) > 1:
        raise ValueError("functions must all have the same number of components.")
    parts = [", real part", ", imaginary part"] if is_complex else [""]
    count = len(columns[0]) // len(parts)
    names = [f", component {i + 1}" * (count > 1) + part for i in range(count) for part in parts]
    return [
        [_Panel(surface, title + name) for surface, title in zip(row, titles)]
        for name, row in zip(names, zip(*columns))
    ]


def _limits(panels: list[_Panel], symmetric: bool) -> tuple[float, float]:
    values = np.concatenate([panel.surface.point_data["values"] for panel in panels])
    low, high = float(values.min()), float(values.max())
    peak = max(-low, high) or 1.0
    if symmetric or min(-low, high) > 0.05 * peak or low == high == 0:
        return -peak, peak
    return (low, high) if high - low > 1e-10 * peak else (low - 0.01 * peak, high + 0.01 * peak)


def _draw(
    msh: "mesh.Mesh", rows: list[list[_Panel]], path: PathLike | None, shared: bool, symmetric: bool
) -> None:
    from ..offline.discrete.parallel import on_root

    def draw() -> None:
        width = max(map(len, rows))
        plotter = pyvista.Plotter(
            shape=(len(rows), width),
            off_screen=True if path is not None else None,
            window_size=[_PANEL[0] * width, _PANEL[1] * len(rows)],
            border=False,
        )
        for i, row in enumerate(rows):
            for j, panel in enumerate(row):
                plotter.subplot(i, j)
                limits = _limits(row if shared else [panel], symmetric)
                _add_panel(plotter, panel, limits, f"{i} {j}", msh.geometry.dim)
        if path is None:
            plotter.show()
            return
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            plotter.screenshot(path)
        finally:
            plotter.close()

    def draw_quietly() -> None:
        # With no display VTK warns about X, and then renders off screen all the same.
        with pyvista.vtk_verbosity("error"):
            draw()

    on_root(msh.comm, draw_quietly)


def _add_panel(
    plotter: pyvista.Plotter, panel: _Panel, limits: tuple[float, float], key: str, dim: int
) -> None:
    plotter.add_mesh(
        panel.surface,
        scalars="values",
        clim=limits,
        cmap="RdBu_r" if limits[0] == -limits[1] else "viridis",
        lighting=dim == 3,
        ambient=0.3 if dim == 3 else 0,
        diffuse=0.7 if dim == 3 else 1,
        line_width=4,
        show_scalar_bar=False,
    )
    # PyVista joins the scales of bars that have one title, so each gets its own and then none.
    bar = plotter.add_scalar_bar(
        key,
        n_labels=3,
        fmt=label_format(*limits, 2),
        label_font_size=16,
        width=0.7,
        height=0.09,
        position_x=0.15,
        position_y=0.01,
    )
    bar.SetTitle("")
    set_font(bar.GetLabelTextProperty())
    title = plotter.add_text(panel.title, position=(0.5, 0.89), viewport=True, font_size=8)
    title.prop.justification_horizontal, title.prop.justification_vertical = "center", "bottom"
    set_font(title.prop)
    title.prop.SetLineSpacing(1.3)
    shrink_to_fit(title, plotter.renderer, title.prop.font_size, 0.98)
    if dim == 3:
        plotter.view_isometric()
        plotter.camera.zoom(1.05)
        return
    left, right, bottom, top = panel.surface.bounds[:4]
    plotter.view_xy()
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = max(
        0.67 * (top - bottom), 0.53 * (right - left) * _PANEL[1] / _PANEL[0]
    )
