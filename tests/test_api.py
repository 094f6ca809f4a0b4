"""A program written against a release keeps working: its names and signatures are held here."""

import functools
import inspect
import json

import pytest

import dolfinx_nlrom as nlrom
import transients
from dolfinx_nlrom.plot.explorer import Explorer
from processes import ROOT

pytestmark = pytest.mark.serial
RELEASES = {
    release: json.loads((ROOT / "tests" / "fixtures" / f"released-api-{release}.json").read_text())
    for release in ("8feb51c", "93d0a03")
}


def released(section):
    """The test cases of one section of each release's record."""
    return [
        pytest.param(name, entry, id=f"{release}-{name}")
        for release, record in RELEASES.items()
        for name, entry in record[section].items()
    ]


def describe(function):
    """Each parameter as ``name``, ``name=default``, or either after a ``*`` if keyword-only."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.fixture(scope="module")
def instances(rich, vortices):
    """An object of each class that a user can get hold of."""
    _, problem, model = rich
    transient = nlrom.TransientProblem(**transients.rich())
    transient_model = nlrom.reduce(transient, 1e-2)
    return {
        "AffineProblem": problem,
        "Parameter": problem.parameters[0],
        "Basis": nlrom.eigenbasis(problem, 2),
        "Blocks": vortices[2],
        "Model": model,
        "Solution": model.solve([1, 0]),
        "History": model.history,
        "Validation": nlrom.validate(problem, model, [1, 0]),
        "ModelFileError": nlrom.ModelFileError(),
        "TransientProblem": transient,
        "Input": transient.inputs[0],
        "TransientModel": transient_model,
        "TransientSolution": transient_model.solve([1, 1], {"power": 1, "wall": 0}),
    }


@pytest.mark.parametrize(("name", "signature"), released("calls"))
def test_a_released_call_takes_what_it_took(name, signature, instances):
    unexported = {"TransientModel": type(instances["TransientModel"]), "Explorer": Explorer}
    first, *rest = name.split(".")
    function = functools.reduce(getattr, rest, unexported.get(first) or getattr(nlrom, first))
    before, now = signature.split(" | "), describe(function)
    positional = [entry for entry in before if not entry.startswith("*")]
    assert now[: len(positional)] == positional and set(before) <= set(now)
    assert all("=" in entry for entry in set(now) - set(before))


@pytest.mark.parametrize(("name", "members"), released("members"))
def test_a_released_class_has_its_members(name, members, instances):
    assert [member for member in members.split() if not hasattr(instances[name], member)] == []


def test_the_released_classes_are_related_as_they_were(instances):
    for name in instances.keys() - {"TransientModel", "TransientSolution"}:
        assert isinstance(instances[name], getattr(nlrom, name))
    assert isinstance(instances["TransientModel"], nlrom.Model)
    assert issubclass(nlrom.ModelFileError, ValueError)
