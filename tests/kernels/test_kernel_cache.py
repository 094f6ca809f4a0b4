"""Numba's cache never runs stale or foreign machine code, and a disabled compiler is named."""

import shutil
import sys

import pytest

from processes import ROOT, run

pytestmark = [pytest.mark.serial, pytest.mark.slow]

KERNEL = """
from .jit import jit
from .factors import FACTOR

@jit
def scaled(x):
    return FACTOR * x
"""
# Prints the answer, and whether it came from the cache. The index is under 1000 bytes, and the
# machine code is over 3000.
QUERY = """
import resource, signal, sys
from kernels.scaling import scaled
if sys.argv[1] == "nearly full":
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
print(scaled(1.0), sum(scaled.stats.cache_hits.values()) > 0)
"""


class Installation:
    """A copy of the kernels with one more, which reads a constant of another file."""

    def __init__(self, folder):
        self.folder = folder
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "dolfinx_nlrom" / "kernels", folder / "kernels", ignore=ignored)
        self.write("scaling.py", KERNEL)
        self.write("factors.py", "FACTOR = 2.0")

    def write(self, name, text):
        (self.folder / "kernels" / name).write_text(text)

    def query(self, disk="roomy", cache="cache", **variables):
        """Call the kernel in a new process. Returns its answer, and whether it was cached."""
        variables |= {"NUMBA_CACHE_DIR": str(self.folder / cache), "PYTHONDONTWRITEBYTECODE": "1"}
        printed = run(sys.executable, "-c", QUERY, disk, cwd=self.folder, **variables)
        answer, cached = printed.split()
        return float(answer), cached == "True"

    def file(self, suffix, cache="cache"):
        """The kernel's index (".nbi") or its machine code (".nbc") in the folder ``cache``."""
        (path,) = (self.folder / cache).rglob(f"scaling*{suffix}")
        return path


@pytest.fixture
def installation(tmp_path):
    """An installation whose kernel has been compiled once, and is in the cache."""
    installation = Installation(tmp_path)
    assert installation.query() == (2, False)
    return installation


def test_an_upgrade_on_a_nearly_full_disk_does_not_revive_the_old_code(installation):
    index, code = (installation.file(suffix).read_bytes() for suffix in (".nbi", ".nbc"))
    installation.write("scaling.py", KERNEL.replace("FACTOR * x", "FACTOR * x + 1"))
    assert installation.query("nearly full") == (3, False)
    assert installation.file(".nbi").read_bytes() != index
    assert installation.file(".nbc").read_bytes() == code
    assert installation.query() == (3, False)
    assert installation.query() == (3, True)


def test_an_upgrade_of_a_constant_in_another_file_is_seen(installation):
    installation.write("factors.py", "FACTOR = 5.0")
    assert installation.query() == (5, False)


def test_the_code_of_another_cpu_is_not_run(installation):
    """Two nodes both find the cache empty. One writes the index last, and the other the code."""
    generic = {"NUMBA_CPU_NAME": "generic"}
    assert installation.query(cache="other node", **generic) == (2, False)
    shutil.copyfile(installation.file(".nbi", "other node"), installation.file(".nbi"))
    assert installation.query(**generic) == (2, False)
    assert installation.query() == (2, False)
    assert installation.query(**generic) == installation.query() == (2, True)


def test_damaged_code_is_not_run(installation):
    path = installation.file(".nbc")
    code = path.read_bytes()
    path.write_bytes(code[: len(code) // 2] + bytes(64) + code[len(code) // 2 + 64 :])
    assert path.read_bytes() != code
    assert installation.query() == (2, False)


def test_without_the_compiler_files_open_and_queries_say_what_to_do():
    code = """
import sys
import dolfinx_nlrom as nlrom
for path in sys.argv[1:]:
    model = nlrom.load(path)
    try:
        if isinstance(model, nlrom.Blocks):
            model = nlrom.train(model, 2, 10)
        middle = {name: sum(ends) / 2 for name, ends in model.parameters.items()}
        signals = [dict.fromkeys(model.inputs, 1.0)] if hasattr(model, "inputs") else []
        model.solve(middle, *signals)
    except RuntimeError as error:
        print(error)
"""
    files = sorted((ROOT / "tests" / "fixtures").glob("*.nlrom"))
    lines = run(sys.executable, "-c", code, *files, NUMBA_DISABLE_JIT="1").splitlines()
    assert len(lines) == len(files) > 0
    assert all("Unset NUMBA_DISABLE_JIT" in line for line in lines)


def test_without_the_compiler_reduce_says_what_to_do():
    code = """
from mpi4py import MPI
import dolfinx_nlrom as nlrom
import problems
try:
    nlrom.reduce(nlrom.AffineProblem(**problems.reaction(4)))
except RuntimeError as error:
    print(error)
"""
    assert "Unset NUMBA_DISABLE_JIT" in run(sys.executable, "-c", code, NUMBA_DISABLE_JIT="1")
