"""Child processes, always under a timeout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
# Makes the FEniCSx stack impossible to import.
WITHOUT_FENICSX = (
    "import sys\n"
    "sys.modules.update(dict.fromkeys(['dolfinx', 'petsc4py', 'slepc4py', 'mpi4py', 'ufl']))\n"
)


def run(*command, cwd=None, **variables):
    """Run ``command``, assert that it succeeds, and return what it prints."""
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("", "demos/paper", "tests"))
    environment = os.environ | {"PYTHONPATH": paths, "PATH": PATH} | variables
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def python(*arguments, ranks=1, cwd=None):
    launcher = [shutil.which("mpiexec", path=PATH), "-n", ranks] if ranks > 1 else []
    return run(*launcher, sys.executable, *arguments, cwd=cwd, MPIEXEC_TIMEOUT="200")
