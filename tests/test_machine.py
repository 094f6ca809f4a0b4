"""A process keeps to the least limit on its memory and on its threads."""

import sys
from pathlib import Path

import pytest

from dolfinx_nlrom.common import machine
from processes import run


def pretend_files(monkeypatch, texts):
    """Make each path among the keys of ``texts`` read as its value."""
    read_text = Path.read_text

    def pretended_read_text(path, *args, **kwargs):
        return texts[str(path)] if str(path) in texts else read_text(path, *args, **kwargs)

    monkeypatch.setattr(Path, "read_text", pretended_read_text)


@pytest.mark.parametrize(
    ("group", "mount", "limit_file"),
    [
        pytest.param(
            "0::/slurm/job_7/task_0",
            "/ {top} rw - cgroup2 cgroup2 rw",
            "slurm/job_7/memory.max",
            id="Slurm, version 2",
        ),
        pytest.param(
            "0::/",
            "/ {top} rw shared:9 - cgroup2 cgroup2 rw",
            "memory.max",
            id="container, version 2",
        ),
        pytest.param(
            "4:memory:/slurm/job_7/0",
            "/ {top} rw - cgroup x rw,memory",
            "slurm/memory.limit_in_bytes",
            id="Slurm, version 1",
        ),
        pytest.param(
            "4:cpu,memory:/docker/a",
            "/docker/a {top} ro - cgroup x rw,cpu,memory",
            "memory.limit_in_bytes",
            id="container, version 1",
        ),
    ],
)
def test_the_memory_limit_of_a_control_group(tmp_path, monkeypatch, group, mount, limit_file):
    """``group`` and ``mount`` are lines of the process's files. The groups are below ``top``."""
    top = tmp_path / "top"
    (top / "slurm/job_7/task_0").mkdir(parents=True)
    (top / "slurm/job_7/task_0/memory.max").write_text("max\n")
    mounts = f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {mount.format(top=top)}\n"
    groups = f"7:pids:/other\n{group}\n"
    pretend_files(monkeypatch, {"/proc/self/cgroup": groups, "/proc/self/mountinfo": mounts})

    assert machine.memory_bytes() > 1e9
    (top / limit_file).write_text("300000000\n")
    assert machine.memory_bytes() == 3e8


THREADS = """
import os, pathlib, numpy, threadpoolctl
from dolfinx_nlrom.common import machine
# A machine of eight cores, with no control groups.
os.sched_getaffinity, pathlib.Path.read_text = lambda _: set(range(8)), lambda *_, **__: ""
for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.pop(name, None)
with threadpoolctl.threadpool_limits(1):
    print(machine.threads())
with threadpoolctl.threadpool_limits(3):
    print(machine.threads())
    os.environ["NUMBA_NUM_THREADS"] = "2"
    print(machine.threads())
"""


@pytest.mark.serial
def test_threads_keep_to_the_limits_of_blas_and_of_numba():
    assert run(sys.executable, "-c", THREADS).split() == ["1", "3", "2"]
