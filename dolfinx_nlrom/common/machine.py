"""The memory and the cores that this process may use."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from threadpoolctl import LibController, ThreadpoolController

_PROCESS = Path("/proc/self")


def memory_bytes() -> float:
    """Bytes of memory: the machine's, or the least limit of a container or a batch system."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = 8e9
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # Versions 2 and 1.
            if (limit := _text(folder / name).strip()).isdigit():
                total = min(total, float(limit))
    return total


def cores() -> frozenset[int]:
    """The cores that the process is pinned to, or all."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def threads() -> int:
    """How many threads one call may use.

    That is the least of: the cores, shared among the MPI ranks on this machine; a container's
    quota; and the limits set for BLAS, OpenMP and Numba, by their variables or by threadpoolctl.
    """
    limits = [len(cores()), _quota()]
    limits += [pool.num_threads for pool in thread_pools()]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (text := os.environ.get(name, "")).isdigit():
            limits.append(int(text))
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if (text := os.environ.get(name, "")).isdigit():
            limits.append((os.cpu_count() or 1) // max(int(text), 1))
    return max(int(min(limits)), 1)


def thread_pools() -> list[LibController]:
    """The libraries that are loaded, but for BLAS builds without threads."""
    return _thread_pools(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _thread_pools(_modules: int) -> list[LibController]:
    # The search takes milliseconds, so it is repeated only after an import, which may bring more.
    found = ThreadpoolController().lib_controllers
    return [pool for pool in found if getattr(pool, "threading_layer", "") != "disabled"]


@functools.cache
def _quota() -> float:
    """The cores' worth of time that the control groups allow."""
    least = math.inf
    for folder in _control_groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")  # Version 2, and two of 1.
        words = " ".join(_text(folder / name) for name in names).split()
        if len(words) == 2 and words[0].isdigit():
            least = min(least, math.ceil(int(words[0]) / int(words[1])))
    return least


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of all above it, whose limits hold too."""
    groups = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, *_, options = system.split(" ")
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            root, point = mount.split(" ")[3:5]
            # A container may see its own group alone, mounted as the top.
            inside = groups[kind].is_relative_to(root)
            relative = groups[kind].relative_to(root) if inside else PurePosixPath()
            yield from (Path(point, part) for part in (relative, *relative.parents))
