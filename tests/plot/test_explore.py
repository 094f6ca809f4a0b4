"""Fields with no FEniCSx: grids from a file, the explorer, and the command line."""

import json
import shutil
import subprocess
import sys
import zipfile

from mpi4py import MPI

import basix.ufl
import numpy as np
import pandas as pd
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.plot.labels import label_format
from processes import ROOT, WITHOUT_FENICSX, python, run

COMM = MPI.COMM_WORLD
P2, P1 = (basix.ufl.element("P", "triangle", d, shape=s) for d, s in ((2, (2,)), (1, None)))
TENSOR_PRODUCT = basix.create_tp_element(
    basix.ElementFamily.P, basix.CellType.quadrilateral, 2, basix.LagrangeVariant.gll_warped
)


def field_mapper(explorer):
    """The mapper of the explorer's surface, which has its data and its colour scale."""
    actors = explorer.plotter.actors.values()
    return next(actor.mapper for actor in actors if hasattr(actor, "mapper"))


def projection(cell, element):
    """A model of the field p (1 + x), whose component i is 1 + x_i, which each space holds."""
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = create(COMM, 3) if dim == 1 else create(COMM, *[3] * dim, kind)
    V, x = fem.functionspace(msh, element), ufl.SpatialCoordinate(msh)
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "p", 1, 100)
    field = ufl.as_vector([1 + x[i % dim] for i in range(len(v))]) if v.ufl_shape else 1 + x[0]
    L = p * ufl.inner(field, v) * ufl.dx
    return nlrom.reduce(nlrom.AffineProblem(ufl.inner(u, v) * ufl.dx, L, parameters=[p])), V


@pytest.mark.parametrize(
    ("cell", "element", "names"),
    [
        ("interval", ("DG", 2), ["u"]),
        ("quadrilateral", ("Q", 3), ["u"]),
        ("triangle", ("RT", 1), ["u"]),
        ("triangle", basix.ufl.mixed_element([P2, P1]), ["u_0", "u_1"]),
        ("tetrahedron", ("P", 2, (3,)), ["u"]),
        ("prism", ("P", 1), ["u"]),
        ("triangle", basix.ufl.element("DG", "triangle", 2, basix.LagrangeVariant.legendre), ["u"]),
        ("quadrilateral", basix.ufl.wrap_element(TENSOR_PRODUCT), ["u"]),
    ],
)
def test_a_grid_has_the_field_from_memory_and_from_a_file(folder, cell, element, names):
    """The file has been loaded and saved again without its function space."""
    model, V = projection(cell, element)
    model.save(folder / "a.nlrom")
    if COMM.rank == 0:
        nlrom.load(folder / "a.nlrom").save(folder / "b.nlrom")
    COMM.barrier()
    for source in (model, nlrom.load(folder / "b.nlrom"), nlrom.load(folder / "b.nlrom", V)):
        grid = nlrom.plot.grid(source, source.solve([2, 3]))[1]
        assert list(grid.point_data) == names
        # Inside the cells too, where the order of their nodes counts.
        centres = grid.cell_centers().sample(grid)
        for places in (grid, centres):
            for name in names:
                values = places[name].reshape(places.n_points, -1)[:, : V.mesh.geometry.dim]
                np.testing.assert_allclose(
                    values, 3 + 3 * places.points[:, : values.shape[1]], 1e-6
                )
        sizes = grid.compute_cell_sizes()
        assert sum(
            abs(sizes[name]).sum() for name in ("Length", "Area", "Volume")
        ) == pytest.approx(1)


def test_a_symmetric_tensor_is_drawn_in_full():
    msh = mesh.create_unit_square(COMM, 2, 2)
    V = fem.functionspace(msh, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True))
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "p", 1, 2)
    L = p * ufl.inner(ufl.as_matrix([[1, 2], [2, 3]]), v) * ufl.dx
    model = nlrom.reduce(nlrom.AffineProblem(ufl.inner(u, v) * ufl.dx, L, parameters=[p]))
    np.testing.assert_allclose(nlrom.plot.grid(model, model.solve(1))["u"], [[1, 2, 2, 3]] * 9)


@pytest.mark.serial
def test_a_file_without_a_mesh_says_what_to_do(rich, tmp_path):
    old = nlrom.load(ROOT / "tests" / "fixtures" / "version1.nlrom")
    middle = {name: sum(ends) / 2 for name, ends in old.parameters.items()}
    for draw in (lambda: nlrom.plot.grid(old, old.solve(middle)), lambda: nlrom.plot.explore(old)):
        with pytest.raises(ValueError, match=r"no mesh.*load\(path, V\)"):
            draw()
    rich[2].save(tmp_path / "small.nlrom", basis=False)
    assert not [n for n in zipfile.ZipFile(tmp_path / "small.nlrom").namelist() if "drawing" in n]
    with pytest.raises(ValueError, match="basis=False"):
        nlrom.plot.explore(nlrom.load(tmp_path / "small.nlrom"))


@pytest.mark.serial
@pytest.mark.parametrize("change", [{"degree": 2}, {"cell": "prism"}, {"shapes": [[2]]}, "cells"])
def test_a_damaged_mesh_never_reaches_vtk(rich, tmp_path, change):
    """The header disagrees with the arrays, or a cell names a point that does not exist."""
    rich[2].save(tmp_path / "a.nlrom")
    with (
        zipfile.ZipFile(tmp_path / "a.nlrom") as a,
        zipfile.ZipFile(tmp_path / "b.nlrom", "w") as b,
    ):
        members = {name: a.read(name) for name in a.namelist()}
        header = json.loads(members["header.json"])
        if change == "cells":
            members["drawing/cells.npy"] = members["drawing/cells.npy"][:-1] + b"\x01"
        else:
            header["drawing"] |= change
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            b.writestr(name, content)
    model = nlrom.load(tmp_path / "b.nlrom")
    with pytest.raises(nlrom.ModelFileError, match="mesh for drawing"):
        nlrom.plot.grid(model, model.solve([1, 0]))


def test_a_displacement_is_a_warp_that_follows_the_parameters():
    """The unit square moves by 0.01 p (1 + x), and is coloured by the norm of the field."""
    model = projection("triangle", P2)[0]
    explorer = nlrom.plot.explore(model, at={"p": 2}, warp=0.01, show=False)
    if COMM.rank == 0:
        explorer.plotter.render()
        surface = field_mapper(explorer).dataset
        assert surface.bounds[:2] == pytest.approx((0.02, 1.04))
        explorer.move({"p": 50})
        assert surface.bounds[:2] == pytest.approx((0.5, 2))
        assert surface["|u|"].max() == pytest.approx(100 * np.sqrt(2))
        with pytest.raises(ValueError, match="Unknown: ..q"):
            explorer.move({"q": 1})
        explorer.plotter.close()
    with pytest.raises(ValueError, match="field must be one of"):
        nlrom.plot.explore(model, field="p")


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="Xvfb is not installed")
def test_dragging_a_slider_in_a_window_changes_the_picture_and_the_numbers(rich, tmp_path):
    rich[2].save(tmp_path / "m.nlrom")
    code = WITHOUT_FENICSX + (ROOT / "tests" / "dragging.py").read_text()
    # By default Xvfb resets when VTK closes its trial connection, and may then refuse the next.
    server = "-screen 0 1280x1024x24 -noreset"
    printed = run("xvfb-run", "-a", "-s", server, sys.executable, "-c", code, tmp_path / "m.nlrom")
    assert "XOpenGLRenderWindow" in printed


@pytest.mark.serial
def test_the_explorer_reads_tables():
    model = nlrom.load(ROOT / "tests" / "fixtures" / "version2-transient.nlrom")
    counts = np.arange(len(model.times))
    log = pd.DataFrame({"secs": counts**2} | {name.upper(): counts for name in model.inputs})
    with pytest.warns(UserWarning, match="'secs' of inputs is not used"):
        explorer = nlrom.plot.explore(model, at=pd.Series({" K": 0.5}), inputs=log, show=False)
    values = {name: explorer.values[name] for name in model.parameters}
    expected = model.solve(values, dict.fromkeys(model.inputs, counts))
    assert values["k"] == 0.5 and explorer.solution.error_bound == expected.error_bound
    explorer.plotter.close()


@pytest.mark.serial
def test_the_command_line_describes_a_file(rich, tmp_path):
    rich[2].save(tmp_path / "m.nlrom")
    code = WITHOUT_FENICSX + "import runpy; runpy.run_module('dolfinx_nlrom', run_name='__main__')"
    assert python("-c", code, tmp_path / "m.nlrom") == f"{rich[2]}\n"
    command = [sys.executable, "-m", "dolfinx_nlrom", ROOT / "README.md"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and done.stderr.startswith("error: Cannot load")


@pytest.mark.serial
def test_a_transient_from_a_file_has_a_time_slider_curves_and_a_series(tmp_path):
    """The explorer, the files for ParaView and the curves all agree with `solve` and `grid`."""
    model = nlrom.load(ROOT / "tests" / "fixtures" / "version2-transient.nlrom")
    signals = {"power": np.cos, "wall": 2}
    solution = model.solve([0.5, 1], signals, steps=40)
    grids = nlrom.plot.grid(model, solution)
    at_corner = np.linalg.norm(grids[0].points - [0, 0, 0], axis=1).argmin()
    assert [grids[n]["u"][at_corner] for n in (0, 1, 40)] == pytest.approx([1, 2, 2])

    explorer = nlrom.plot.explore(model, at={"k": 0.5, "c": 1}, inputs=signals, show=False)
    mapper = field_mapper(explorer)
    limits = mapper.scalar_range
    for time, index in ((1.26, 3), (0, 0), (2, 12)):
        explorer.move({"t": time})
        assert explorer.values["t"] == pytest.approx(model.times[index])
        np.testing.assert_allclose(np.sort(mapper.dataset["u"]), np.sort(grids[index]["u"]))
        assert mapper.scalar_range == pytest.approx(limits, rel=0.1)
    explorer.plotter.close()

    reader = pyvista.get_reader(nlrom.plot.series(model, solution, tmp_path / "u.pvd", every=2))
    np.testing.assert_allclose(reader.time_values, solution.times[::2])
    reader.set_active_time_point(17)
    np.testing.assert_allclose(reader.read()[0]["u"], grids[34]["u"])
    reader = pyvista.get_reader(nlrom.plot.series(model, solution, tmp_path / "v.pvd", every=10**6))
    np.testing.assert_allclose(reader.time_values, solution.times[[0, -1]])
    reader.set_active_time_point(1)
    np.testing.assert_allclose(reader.read()[0]["u"], grids[-1]["u"])

    figure = nlrom.plot.outputs(solution, tmp_path / "outputs.png", names=["sensors"])
    values, bounds = (
        np.transpose([line.get_ydata() for line in a.lines]) for a in figure.axes[-2:]
    )
    np.testing.assert_array_equal(values, solution.outputs["sensors"])
    np.testing.assert_array_equal(bounds, solution.output_bounds["sensors"][1:])
    assert [t.get_text() for t in figure.axes[-2].get_legend().texts] == ["sensor 0", "sensor 1"]
    with pytest.raises(AttributeError, match="'save'.*each time"):
        grids.save(tmp_path / "u.vtu")
    with pytest.raises(TypeError, match="basis must be a Basis"):
        nlrom.plot.modes(model)
    with pytest.raises(ValueError, match="batch"):
        nlrom.plot.series(model, model.solve([[1, 1]], signals), tmp_path / "u.pvd")


@pytest.mark.parametrize("limits", [(0, 1), (-3, 3), (300, 300.4), (293, 350), (-1e-9, -0.999e-9)])
def test_the_labels_of_a_scale_are_right_to_a_part_of_its_range(limits):
    marks = np.linspace(*limits, 7)
    shown = [float(label_format(*limits, 2) % mark) for mark in marks]
    assert abs(shown - marks).max() < 0.1 * np.ptp(marks)
