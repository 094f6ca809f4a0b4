"""Runs a benchmark's child process on the first release, from the repository's own history."""

import functools
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

COMMIT = "8feb51c"


@functools.cache
def _checkout():
    folder = tempfile.TemporaryDirectory()
    command = ["git", "-C", Path(__file__).parent.parent, "archive", COMMIT, "dolfinx_nlrom"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder.name, filter="data")
    return folder


def environment():
    """Variables under which ``import dolfinx_nlrom`` finds the release."""
    return {"PYTHONPATH": _checkout().name}
