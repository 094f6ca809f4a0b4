"""Imports point against the flow of data, and the public names are these."""

import ast
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.offline.environment import require_fenicsx
from processes import ROOT

pytestmark = pytest.mark.serial
SERIAL_STACK = {"numpy", "scipy", "numba", "tqdm", *sys.stdlib_module_names}


@pytest.mark.parametrize(("package", "siblings"), [("online", []), ("training", ["online"])])
def test_the_serial_packages_import_nothing_upstream(package, siblings):
    for path in (ROOT / "dolfinx_nlrom" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert {name.name.split(".")[0] for name in node.names} <= SERIAL_STACK, path
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                assert node.module.split(".")[0] in (siblings if node.level else SERIAL_STACK), path


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for owner in (nlrom, nlrom.plot):
        for name in owner.__all__:
            assert getattr(owner, name).__doc__ and re.search(rf"`(plot\.)?{name}\b", manual), name


@pytest.mark.parametrize(
    ("module", "stand_in", "message"),
    [
        ("dolfinx", SimpleNamespace(__version__="0.9.0"), "DOLFINx 0.11, not 0.9.0"),
        ("petsc4py.PETSc", SimpleNamespace(ScalarType=np.complex128), "not complex128"),
    ],
)
def test_a_wrong_stack_says_what_to_install(monkeypatch, module, stand_in, message):
    monkeypatch.setitem(sys.modules, module, stand_in)
    with pytest.raises(ImportError, match=f"{message}.*conda-forge"):
        require_fenicsx()
