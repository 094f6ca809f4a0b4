"""The kernels at the width of SIMD packs that this machine does not take by itself.

LLVM maps packs of any width to the registers that a CPU has. So a child process imports the package
while Numba's settings name the other kind of CPU, and still compiles for the real one.
"""

import sys

import pytest

from dolfinx_nlrom.kernels.simd import LANES
from processes import ROOT, run

pytestmark = [pytest.mark.serial, pytest.mark.slow]

CHILD = """
import sys
from unittest import mock

import numba
import pytest
from numba.core.registry import cpu_target

lanes, *files = sys.argv[1:]
cpu_target.target_context.codegen()  # From here on, the compiler keeps to the real CPU.
with mock.patch.object(numba.config, "CPU_FEATURES", "+avx512f" if lanes == "8" else ""):
    from dolfinx_nlrom.kernels.simd import LANES
assert LANES == int(lanes)
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *files]))
"""
FILES = ["online/test_query.py", "kernels/test_dense_solves.py", "kernels/test_arnoldi.py"]


def test_the_kernels_are_right_at_the_other_width(tmp_path):
    lanes = 4 if LANES == 8 else 8
    files = [ROOT / "tests" / name for name in FILES]
    # The cache tells machine code apart by its CPU, so this code must not get into the usual one.
    report = run(
        sys.executable, "-c", CHILD, lanes, *files, cwd=ROOT, NUMBA_CACHE_DIR=str(tmp_path)
    )
    assert " passed" in report
