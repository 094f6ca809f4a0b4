"""Runs a benchmark's child process on another commit, from the repository's own history."""

import functools
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

COMMIT = "8feb51c"


@functools.cache
def _checkout(commit):
    folder = tempfile.TemporaryDirectory()
    command = ["git", "-C", Path(__file__).parent.parent, "archive", commit, "dolfinx_nlrom"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder.name, filter="data")
    return folder


def environment(commit=COMMIT):
    """Variables under which ``import dolfinx_nlrom`` finds ``commit``: the first release."""
    return {"PYTHONPATH": _checkout(commit).name}
