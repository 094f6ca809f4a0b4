"""Fields, modes and error maps as grids of panels.

All ranks compute a `PanelGrid` together, and rank 0 draws it. These functions need FEniCSx, and
import it only when they are called, so that the rest of `plot` works without it.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ..common import checks
from ..models.model import Model
from ..parameters.queries import Values
from ..storage.modelfile import PathLike
from .labels import caption, literal
from .panels import Panel, PanelGrid, draw_panels

if TYPE_CHECKING:
    from dolfinx import fem

    from ..offline.problems.affine_problem import AffineProblem
    from ..offline.spaces.basis import Basis

# A longer description of parameter values does not fit above a panel. The query's number does.
_MAX_TITLE_LENGTH = 35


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

    Example:
        With the model of the example of `reduce`, compare two conductivities on one scale:

        >>> pair = model.reconstruct(model.solve({"k": [0.2, 1.0], "c": 0}))
        >>> nlrom.plot.fields(pair, "fields.png", titles=["$k=0.2$", "$k=1$"], shared_scale=True)
    """
    from dolfinx import fem

    from ..offline.discrete.parallel import collective_call, on_root

    functions = list(functions) if isinstance(functions, Sequence) else [functions]
    if not functions or not all(isinstance(function, fem.Function) for function in functions):
        raise TypeError("functions must be a fem.Function, or a list of at least one.")
    comm = functions[0].function_space.mesh.comm
    with collective_call(comm):
        panels = field_panels(functions, titles, columns, shared_scale)
        on_root(comm, lambda: draw_panels(panels, path))


def field_panels(
    functions: "Sequence[fem.Function]",
    titles: Sequence[str] | None,
    columns: int,
    shared_scale: bool,
) -> PanelGrid:
    """Compute the panels that `fields` draws for these arguments. Collective."""
    if titles is None:
        vtk_titles = [literal(function.name) for function in functions]
    elif isinstance(titles, str) or len(titles) != len(functions):
        raise ValueError(f"titles must be a list of {len(functions)}, one for each function.")
    else:
        vtk_titles = [caption(title) for title in titles]
    rows = []
    for start in range(0, len(functions), checks.require_integer("columns", columns)):
        side_by_side = slice(start, start + columns)
        rows += _component_rows(functions[side_by_side], vtk_titles[side_by_side])
    gdim = functions[0].function_space.mesh.geometry.dim
    return PanelGrid(rows, gdim, shared_scale=shared_scale, symmetric_scale=False)


def modes(
    basis: "Basis", path: PathLike | None = None, *, count: int = 10, columns: int = 5
) -> None:
    """Draw the first functions of a basis, with a row for each component.

    Args:
        basis: A `Basis`.
        path: The PNG file to write.
        count: The most functions to draw.
        columns: The most panels in a row.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> nlrom.plot.modes(nlrom.residual_basis(problem, rtol=1e-3), "modes.png", count=2)
    """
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

    Example:
        With the problem and the model of the example of `reduce`:

        >>> nlrom.plot.error_maps(problem, model, {"k": 0.1, "c": [0, 10]}, "errors.png")
    """
    from ..offline.discrete.parallel import collective_call, on_root
    from ..offline.problems.affine_problem import discretisation_of

    comm = discretisation_of(problem).comm
    with collective_call(comm):
        panels = error_panels(problem, models, values)
        on_root(comm, lambda: draw_panels(panels, path))


def error_panels(
    problem: "AffineProblem", models: Model | Mapping[str, Model], values: Values
) -> PanelGrid:
    """Compute the panels that `error_maps` draws for these arguments. Collective."""
    from ..offline.discrete.parallel import global_max
    from ..offline.problems.affine_problem import discretisation_of

    discrete = discretisation_of(problem)
    named = models if isinstance(models, Mapping) else {"error": models}
    for model in named.values() or [None]:  # An empty dict is refused like None.
        checks.require_instance("models", model, Model, "reduce, train or load")
    queries = discrete.parse_values(values, "values")[0]
    if not len(queries):
        raise ValueError("values is empty. Give at least one parameter value.")
    descriptions = []
    for index, query in enumerate(queries):
        text = discrete.box.describe(query)
        descriptions.append(text if len(text) <= _MAX_TITLE_LENGTH else f"query {index}")

    exact_solutions = problem.solve(queries)
    rows = []
    for name, model in named.items():
        errors = model.reconstruct(model.solve(queries))  # Each is overwritten by its error.
        for error, exact in zip(errors, exact_solutions):
            peak = global_max(discrete.comm, abs(exact.x.array)) or 1
            error.x.array[:] = (exact.x.array - error.x.array) / peak
        rows += _component_rows(errors, [literal(str(name), text) for text in descriptions])
    return PanelGrid(rows, problem.V.mesh.geometry.dim, shared_scale=True, symmetric_scale=True)


def _component_rows(
    functions: "Sequence[fem.Function]", titles: Sequence[str]
) -> list[list[Panel]]:
    """Return a row for each component, with a panel for each of the ``functions``. Collective.

    If one of them has an imaginary part, each component has two rows.
    """
    from ..offline.discrete.parallel import global_max
    from .surfaces import component_surfaces

    comm = functions[0].function_space.mesh.comm
    is_complex = bool(global_max(comm, [function.x.array.imag.any() for function in functions]))
    surfaces_by_function = [component_surfaces(function, is_complex) for function in functions]
    if len(set(map(len, surfaces_by_function))) > 1:
        raise ValueError("functions must all have the same number of components.")
    suffixes = _title_suffixes(len(surfaces_by_function[0]), is_complex)
    return [
        [Panel(surface, title + suffix) for surface, title in zip(surfaces, titles)]
        for suffix, surfaces in zip(suffixes, zip(*surfaces_by_function))
    ]


def _title_suffixes(row_count: int, is_complex: bool) -> list[str]:
    """Say for each row which component it shows, and whether its real or its imaginary part."""
    parts = [", real part", ", imaginary part"] if is_complex else [""]
    component_count = row_count // len(parts)
    if component_count == 1:
        return parts
    return [f", component {i + 1}{part}" for i in range(component_count) for part in parts]
