"""The examples in the docstrings run, and print what they say."""

import doctest
import importlib

import pytest

import dolfinx_nlrom as nlrom
from processes import ROOT

pytestmark = pytest.mark.serial
MODULES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "dolfinx_nlrom").rglob("*.py")
    if ">>>" in path.read_text()
)


def run_examples(test):
    """Run a doctest, and return the names that it leaves."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    results = runner.run(test, out=report.append, clear_globs=False)
    assert not results.failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def shared_names():
    """The names of the three examples that all others may continue."""
    names = {}
    for owner in (nlrom.AffineProblem, nlrom.TransientProblem, nlrom.reduce):
        parser = doctest.DocTestParser()
        names = run_examples(parser.get_doctest(owner.__doc__, names, owner.__name__, None, 0))
    return names


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module_run(name, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    tests = doctest.DocTestFinder().find(module, globs=shared_names | vars(module))
    assert any(test.examples for test in tests)
    for test in tests:
        run_examples(test)


def test_every_public_name_has_an_example():
    public = {name: getattr(owner, name) for owner in (nlrom, nlrom.plot) for name in owner.__all__}
    assert [name for name, item in public.items() if ">>>" not in item.__doc__] == []
