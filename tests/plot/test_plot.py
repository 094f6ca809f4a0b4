"""Pictures are drawn from the right data, on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.image import imread

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.plot import panels, surfaces

COMM = MPI.COMM_WORLD


def assert_panels(path, rows, columns):
    """The picture has this grid, with something drawn in every panel."""
    COMM.barrier()
    image = imread(path)[..., :3]
    assert image.shape[:2] == (440 * rows, 380 * columns)
    colour = image.min(axis=2).reshape(rows, 440, columns, 380) < 0.99
    assert (colour[:, 40:380].mean(axis=(1, 3)) > 0.002).all()


@pytest.mark.parametrize(
    ("dim", "element", "count"),
    [(1, ("P", 1), 1), (2, ("P", 3), 1), (2, ("RT", 2), 2), (3, ("P", 2, (3,)), 3)],
)
def test_fields_of_any_element(folder, dim, element, count):
    """Component i of the field is 1 + x_i, and has a row of its own."""
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}
    u = fem.Function(fem.functionspace(create[dim](COMM, *[4] * dim), element))
    u.interpolate(lambda x: x[:count] + 1)
    components = surfaces.component_surfaces(u)
    assert len(components) == count
    if COMM.rank == 0:
        assert components[0].bounds[:2] == pytest.approx((0, 1))
        for i, surface in enumerate(components):
            np.testing.assert_allclose(surface["values"], surface.points[:, i] + 1, atol=1e-6)
    nlrom.plot.fields([u, u], folder / "new" / "fields.png")
    assert_panels(folder / "new" / "fields.png", count, 2)


def test_a_mixed_function_has_a_row_for_each_component():
    """A vector that is zero and a scalar that is seven make three surfaces."""
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    u = fem.Function(
        fem.functionspace(mesh.create_unit_square(COMM, 3, 3), basix.ufl.mixed_element(parts))
    )
    u.sub(1).interpolate(lambda x: 7 + 0 * x[0])
    components = surfaces.component_surfaces(u)
    assert len(components) == 3
    assert COMM.rank or [round(surface["values"].max(), 9) for surface in components] == [0, 0, 7]


def test_modes_error_maps_and_curves(vortices, folder, monkeypatch):
    """Each picture has the right panels, and shows the numbers of its model."""
    _, problem, blocks = vortices
    models = {"small": nlrom.train(blocks, 8, 100), "whole": nlrom.train(blocks, 40)}
    nlrom.plot.modes(nlrom.eigenbasis(problem, 4), folder / "modes.png", columns=2)
    assert_panels(folder / "modes.png", 2, 2)

    scales, add_surface = [], panels._add_surface

    def watched(plotter, surface, limits, is_solid):
        scales.append(limits)
        add_surface(plotter, surface, limits, is_solid)

    monkeypatch.setattr(panels, "_add_surface", watched)
    nlrom.plot.error_maps(problem, models, [-4, -3.8, -3.6], folder / "errors.png")
    assert_panels(folder / "errors.png", 2, 3)
    check = nlrom.validate(problem, models["small"], [-2, -4, -3])
    curves = nlrom.plot.error_curves(check, folder / "curves.png")
    history = nlrom.plot.history(models["small"], folder / "history.png")
    if COMM.rank == 0:
        assert len(set(scales[:3])) == 1 and scales[0][0] == -scales[0][1] < 0
        np.testing.assert_array_equal(
            curves.axes[0].lines[0].get_ydata(), check.relative_error[[1, 2, 0]]
        )
        np.testing.assert_array_equal(
            history.axes[1].lines[0].get_ydata(), models["small"].history.objective
        )
        assert imread(folder / "curves.png").std() > 0.05
    empty = nlrom.plot.history(models["whole"], folder / "none.png")
    assert COMM.rank or "No training history" in empty.get_suptitle()


def test_the_cells_of_charts_tile_the_box(rich, folder):
    blocks = nlrom.project(rich[1], nlrom.residual_basis(rich[1], 1e-6))
    model = nlrom.train(blocks, 6, chart_rtol=1e-3)
    figure = nlrom.plot.charts(model, folder / "charts.png", parameters=["t", "k"])
    if COMM.rank == 0:
        boxes = [path.get_extents() for path in figure.axes[0].collections[0].get_paths()]
        assert len(boxes) == model.charts > 1 and figure.axes[0].get_xlabel() == "t"
        assert sum(box.width * box.height for box in boxes) == pytest.approx(2 * 1.8)
    with pytest.raises(ValueError, match="parameters must be one of"):
        nlrom.plot.charts(model, parameters=["k", "x"])
