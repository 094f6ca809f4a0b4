"""Imports point against the flow of data, and the public names are these."""

import ast
import graphlib
import re
import sys
import tomllib
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from packaging.requirements import Requirement

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.offline.environment import require_fenicsx
from processes import ROOT

pytestmark = pytest.mark.serial
PACKAGE = ROOT / "dolfinx_nlrom"
SERIAL_STACK = {"numpy", "scipy", "numba", "llvmlite", "tqdm", "threadpoolctl"}
SERIAL_STACK |= sys.stdlib_module_names
# From the bottom up. A layer imports from itself and from those before it.
LAYERS = [
    *("common", "kernels", "tables", "parameters"),
    *("online", "storage", "models", "training"),
    *("offline.environment", "offline.symbolic", "offline.discrete", "offline.solvers"),
    *("offline.affine", "offline.stability", "offline.problems"),
    *("offline.spaces", "offline.stages", "offline", "loading", "reduction", "plot", ""),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    return LAYERS.index(
        max((n for n in LAYERS if not n or f"{module}.".startswith(f"{n}.")), key=len)
    )


def imported(module):
    """The package's modules that ``module`` imports anywhere, also for type checking alone."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = ".".join([*module.split(".")[: -node.level], *filter(None, [node.module])])
            for name in node.names:
                inner = f"{source}.{name.name}".lstrip(".")
                yield next(m for m in (inner, f"{inner}.__init__", source) if m in MODULES)


def test_imports_point_down_the_layers_and_form_no_circle():
    graph = {module: set(imported(module)) for module in MODULES}
    for module, others in graph.items():
        assert not [other for other in others if layer(other) > layer(module)], module
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 80


def test_the_manual_lists_the_layers_in_their_order():
    rows = re.findall(
        r"^\| `([\w/]+?)(?:/|\.py)`", (ROOT / "docs/contributing.md").read_text(), re.M
    )
    assert [row.replace("/", ".") for row in rows][: len(LAYERS) - 1] == LAYERS[-2::-1]


def test_the_serial_layers_run_without_fenicsx():
    for module, tree in MODULES.items():
        running = [node for node in tree.body if "TYPE_CHECKING:" not in ast.unparse(node)]
        for node in (inner for top in running for inner in ast.walk(top)):
            names = [name.name for name in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom) and not node.level:
                names = [node.module]
            if layer(module) <= LAYERS.index("training"):
                assert {name.split(".")[0] for name in names} <= SERIAL_STACK, module


def test_no_module_reads_another_s_private_names():
    foreign = {
        "offline.discrete.unstable": {"_cpp_object"},
        "kernels.cache": {"_impl"},
    }
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)} | foreign.get(module, set())
        stored = [n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)]
        own |= {getattr(n, "attr", None) or getattr(n, "id", None) for n in stored}
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        used |= {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names}
        # Namedtuples and UFL's nodes publish their interfaces under such names.
        private = {name for name in used if re.match("_(?!_|ufl_|replace$|fields$|make$)", name)}
        assert private <= own, module


def test_only_one_module_calls_mpi_s_collectives():
    collective = r"comm\.([Bb]cast|[Bb]arrier|[Aa]ll\w+|[Gg]ather|[Ss]catter|[Rr]educe|Split\w*)\("
    users = [name for name, tree in MODULES.items() if re.search(collective, ast.unparse(tree))]
    assert users == ["offline.discrete.parallel"]


def test_no_two_files_or_classes_share_a_name():
    files = [path.stem for path in PACKAGE.rglob("*.py") if path.stem not in ("__init__", "tuning")]
    nodes = [node for tree in MODULES.values() for node in tree.body]
    classes = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    for names in (files, classes):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_map_of_each_folder_names_all_that_it_holds():
    for init in PACKAGE.glob("*/**/__init__.py"):
        entries = [
            *init.parent.glob("*.py"),
            *(p.parent for p in init.parent.glob("*/__init__.py")),
        ]
        words = re.findall(r"\w+", ast.get_docstring(ast.parse(init.read_text())))
        assert {entry.stem for entry in entries} - {"__init__", *words} == set(), init


def test_the_folders_of_tests_mirror_those_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    # The tests of the complex build are apart, since they run in another environment.
    assert [str(folder) for folder in folders if not (PACKAGE / folder).is_dir()] == ["complex"]


def test_the_files_that_the_manual_names_exist():
    folders = ("dolfinx_nlrom", "tests", "benchmarks", "demos", "scripts", "docker")
    paths = [
        f"/{path.relative_to(ROOT)}" for name in folders for path in (ROOT / name).rglob("*.py")
    ]
    for page in (ROOT / "docs").glob("*.md"):
        for name in re.findall(r"`([\w/]+\.py)`", page.read_text()):
            assert any(path.endswith(f"/{name}") for path in paths), (page.name, name)


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for owner in (nlrom, nlrom.plot):
        for name in owner.__all__:
            assert getattr(owner, name).__doc__ and re.search(rf"`(plot\.)?{name}\b", manual), name


def test_the_conda_environment_has_the_requirements_and_the_notebook_s_packages():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.findall(r"^ +- (\S+)$", (ROOT / "environment.yml").read_text(), re.M)
    assert {*required, "trame", "trame-pyvista", "ipywidgets", "nest-asyncio2"} <= set(listed)
    # Older versions do not find the OpenBLAS in the wheels of NumPy 2.
    versions = {item.name: item.specifier for item in map(Requirement, required)}
    assert "3.4.0" not in versions["threadpoolctl"]


@pytest.mark.parametrize(
    ("module", "stand_in", "message"),
    [
        ("dolfinx", SimpleNamespace(__version__="0.9.0"), "DOLFINx 0.11, not 0.9.0"),
        ("petsc4py.PETSc", SimpleNamespace(ScalarType=np.complex64), "not complex64"),
    ],
)
def test_a_wrong_stack_says_what_to_install(monkeypatch, module, stand_in, message):
    monkeypatch.setitem(sys.modules, module, stand_in)
    with pytest.raises(ImportError, match=f"{message}.*conda-forge"):
        require_fenicsx()
