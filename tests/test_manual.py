"""The code in the README and the tutorial runs, and the links of the manual lead somewhere."""

import re

import pytest

from processes import ROOT, WITHOUT_FENICSX, python

pytestmark = pytest.mark.serial


def code(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_readme(tmp_path, ranks):
    offline, online = code("README.md")
    check = "assert solution.certified and solution.relative_error_bound <= 1e-4\n"
    python("-c", offline + check, ranks=ranks, cwd=tmp_path)
    assert (tmp_path / "field.png").stat().st_size > 5000
    check = "assert batch.certified.all() and batch.relative_error_bound.max() <= 1e-4\n"
    python("-c", WITHOUT_FENICSX + online + check, cwd=tmp_path)


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    script = "\n".join(code("docs/tutorial.md"))
    check = "assert best.success and (check.effectivity >= 1).all() and check.certified.all()\n"
    python("-W", "error::UserWarning", "-c", script + check, cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_page_on_transients(tmp_path, ranks):
    script = "\n".join(code("docs/transients.md"))
    check = "assert batch.certified.all() and batch.relative_error_bound.max() <= 1e-4\n"
    python("-W", "error::UserWarning", "-c", script + check, ranks=ranks, cwd=tmp_path)


def test_links():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
