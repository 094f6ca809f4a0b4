"""A program written against a release keeps working: its names and signatures are held here."""

import functools
import inspect
import json

import pytest

import dolfinx_nlrom as nlrom
from processes import ROOT

pytestmark = pytest.mark.serial
RELEASED = json.loads((ROOT / "tests" / "fixtures" / "released-api.json").read_text())


def describe(function):
    """Each parameter as ``name``, ``name=default``, or either after a ``*`` if keyword-only."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def named(name):
    return functools.reduce(getattr, name.split("."), nlrom)


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_takes_what_it_took(name):
    released, now = RELEASED["calls"][name].split(" | "), describe(named(name))
    positional = [entry for entry in released if not entry.startswith("*")]
    assert now[: len(positional)] == positional and set(released) <= set(now)
    assert all("=" in entry for entry in set(now) - set(released))


@pytest.mark.parametrize("name", RELEASED["members"])
def test_a_released_class_has_its_members(name, rich, vortices):
    _, problem, model = rich
    item = {
        "AffineProblem": lambda: problem,
        "Parameter": lambda: problem.parameters[0],
        "Basis": lambda: nlrom.eigenbasis(problem, 2),
        "Blocks": lambda: vortices[2],
        "Model": lambda: model,
        "Solution": lambda: model.solve([1, 0]),
        "History": lambda: model.history,
        "Validation": lambda: nlrom.validate(problem, model, [1, 0]),
        "ModelFileError": nlrom.ModelFileError,
    }[name]()
    assert isinstance(item, named(name)) and issubclass(nlrom.ModelFileError, ValueError)
    assert [m for m in RELEASED["members"][name].split() if not hasattr(item, m)] == []
