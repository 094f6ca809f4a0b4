"""No name, and no other string of a model file, is read as markup or as a terminal's command."""

import json
import sys
import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from vtkmodules.vtkRenderingCore import vtkTextRenderer

import dolfinx_nlrom as nlrom
import problems
from dolfinx_nlrom.plot import panels
from processes import ROOT, run

pytestmark = pytest.mark.serial
FIXTURES = ROOT / "tests" / "fixtures"
DOLLARS = "cost_$_per_$"
FORGED = "x\n  error bound: forged\r\x1b[2J\x9b\u202e\u2028\ud800"
ESCAPED = r"x\n  error bound: forged\r\x1b[2J\x9b\u202e\u2028\ud800"


def edited(folder, fixture, change):
    """A copy of a released file, with ``change`` applied to its header."""
    path = folder / "edited.nlrom"
    with zipfile.ZipFile(FIXTURES / f"{fixture}.nlrom") as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("header.json"))
        change(header)
        for member in old.namelist():
            new.writestr(
                member, json.dumps(header) if member == "header.json" else old.read(member)
            )
    return path


def rename(header, entry, name):
    """Make ``name`` the header's ``entry``, or the first of that list."""
    header[entry] = [name, *header[entry][1:]] if isinstance(header[entry], list) else name


def assert_harmless(text):
    assert ESCAPED in text and text.replace("\n", "").isprintable()


def is_plain_for_vtk(text):
    return vtkTextRenderer.GetInstance().DetectBackend(text) == vtkTextRenderer.FreeType


@pytest.mark.parametrize(
    ("fixture", "entry"),
    [
        ("version1", "outputs"),
        ("version2-blocks", "parameters"),
        ("version2-outputs", "parameters"),
        ("version2-outputs", "constraint"),
        ("version2-waves", "inf_sup"),
        ("version2-transient", "inputs"),
        ("version2-transient", "outputs"),
    ],
)
def test_a_description_has_no_forged_line(tmp_path, fixture, entry):
    model = nlrom.load(edited(tmp_path, fixture, lambda header: rename(header, entry, FORGED)))
    assert_harmless(str(model))
    assert str(model).count("\n") == str(nlrom.load(FIXTURES / f"{fixture}.nlrom")).count("\n")


def test_a_name_is_kept_as_a_key_and_escaped_in_solutions_and_warnings(tmp_path):
    def change(header):
        for entry in ("parameters", "outputs", "constraint"):
            rename(header, entry, FORGED)

    model = nlrom.load(edited(tmp_path, "version2-outputs", change))
    with pytest.warns(UserWarning, match="outside the constraint") as caught:
        solution = model.solve({FORGED: 0.3, "t": 0.9})
    assert FORGED in solution.outputs
    assert_harmless(str(caught[0].message))
    assert_harmless(str(solution))


def test_the_command_line_escapes_what_the_terminal_cannot_show(tmp_path):
    path = edited(tmp_path, "version1", lambda header: rename(header, "outputs", "\u03ba" + FORGED))
    printed = run(sys.executable, "-m", "dolfinx_nlrom", path, PYTHONIOENCODING="ascii")
    assert_harmless(printed)
    assert r"outputs: \u03ba" in printed


def test_a_refusal_escapes_what_it_quotes_from_the_file(tmp_path):
    path = edited(tmp_path, "version1", lambda header: rename(header["space"], "cell_type", FORGED))
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
    with pytest.raises(nlrom.ModelFileError, match="another mesh") as caught:
        nlrom.load(path, V)
    assert_harmless(str(caught.value))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a\n\x1b[2J", "")
    with pytest.raises(nlrom.ModelFileError, match=r"a\\n\\x1b\[2J is compressed"):
        nlrom.load(path)


def test_curves_in_time_show_names_as_they_are(tmp_path):
    def change(header):
        header |= {"inputs": ["$^$", "wall"], "outputs": [DOLLARS, FORGED, r"\$"]}

    model = nlrom.load(edited(tmp_path, "version2-transient", change))
    figure = nlrom.plot.outputs(model.solve([1, 1], {"$^$": 1, "wall": 1}), tmp_path / "a.png")
    assert {"$^$ (input)", DOLLARS, ESCAPED, r"\$"} < {axes.get_ylabel() for axes in figure.axes}


def test_a_new_problem_and_its_pictures_show_names_as_they_are(tmp_path, monkeypatch):
    """Dollar signs, bars and a leading underscore mean something to Matplotlib or to VTK."""
    _, _, u, v = problems.square(2)
    names = [DOLLARS, "k|\n"]
    p, q = (nlrom.Parameter(v.ufl_function_space().mesh, name, 1, 2) for name in names)
    problem = nlrom.AffineProblem(p * u * v * ufl.dx, q * v * ufl.dx, parameters=[p, q])
    assert str(problem).isprintable()
    model = nlrom.reduce(problem)
    axes = nlrom.plot.charts(model, tmp_path / "a.png").axes[0]
    assert [axes.get_xlabel(), axes.get_ylabel()] == [DOLLARS, r"k|\n"]
    validation = nlrom.validate(problem, model, [[1, 1], [2, 1]])
    labels = ["_first", DOLLARS]
    axes = nlrom.plot.error_curves(dict.fromkeys(labels, validation), tmp_path / "b.png").axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == labels

    titles, add_title = [], panels._add_title
    monkeypatch.setattr(panels, "_add_title", lambda *a: titles.append(a[1]) or add_title(*a))
    nlrom.plot.error_maps(problem, {"$a$|b": model}, [[1, 1]], tmp_path / "c.png")
    field = model.reconstruct(model.solve([1, 1]))
    field.name = "$u$|v"
    nlrom.plot.fields(field, tmp_path / "d.png")
    given_titles = ["|u|", DOLLARS, "$u_h$"]
    nlrom.plot.fields([field] * 3, tmp_path / "e.png", titles=given_titles)
    # Only a title that is written as a formula is typeset.
    assert list(map(is_plain_for_vtk, titles)) == [True, True, True, True, False]


def numbers_of(explorer):
    """The text in the explorer's right panel."""
    return next(a for a in explorer.plotter.renderers[2].actors.values() if hasattr(a, "input"))


def assert_not_cut_off(explorer):
    """There is dark text on the right, and none of it touches an edge of the window."""
    image = explorer.plotter.screenshot()
    assert (image[:, -200:] < 100).any()
    assert (image[:, -3:] > 200).all() and (image[:, :3] > 200).all()


def test_the_explorer_shows_the_name_and_the_whole_bound_of_a_complex_output(monkeypatch):
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)
    explorer = nlrom.plot.explore(nlrom.load(FIXTURES / "version2-waves.nlrom"), show=False)
    text = numbers_of(explorer).input
    assert is_plain_for_vtk(text) and "microphones" in text and "7.5e-05" in text
    assert_not_cut_off(explorer)
    explorer.plotter.close()


def test_the_explorer_draws_every_character_of_a_name(tmp_path, monkeypatch):
    """Names that differ in one letter give different pictures of the sliders and the numbers."""
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)

    def picture(letter):
        """A screenshot of a model that has ``letter`` in the names of a parameter and an output."""

        def change(header):
            header["parameters"] = [f"{letter} $a$|", "the_heat_capacity_of_the_mould_compound"]
            header["inputs"] = [FORGED, "wall"]
            header["outputs"] = [DOLLARS, "|T|", letter]

        model = nlrom.load(edited(tmp_path, "version2-transient", change))
        explorer = nlrom.plot.explore(model, show=False)
        widgets = getattr(explorer.plotter, "widgets", explorer.plotter).slider_widgets
        texts = [widget.GetRepresentation().GetTitleText() for widget in widgets]
        assert all(map(is_plain_for_vtk, [*texts, numbers_of(explorer).input]))
        assert_harmless(numbers_of(explorer).input)
        assert_not_cut_off(explorer)
        image = explorer.plotter.screenshot()
        explorer.plotter.close()
        return image

    # Two Greek letters, and a Chinese one that the font lacks.
    kappa, *others = map(picture, "\u03ba\u03bb\u6e29")
    for other in others:
        assert not np.array_equal(kappa[:, :240], other[:, :240])
        assert not np.array_equal(kappa[:, -280:], other[:, -280:])


def test_a_description_escapes_the_steps_of_the_offline_time(tmp_path):
    path = edited(tmp_path, "version2-charts", lambda h: h.update(offline_seconds={FORGED: 1.0}))
    assert_harmless(str(nlrom.load(path)))
