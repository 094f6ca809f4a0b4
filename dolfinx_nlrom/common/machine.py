"""The memory, the cores and the threads that this process may use.

In a container or under a batch system, a process gets less than the machine has. Linux keeps such
limits in *control groups*: a tree of folders, in which the limits of a folder hold for all below
it. Version 1 of control groups has a tree for each controller, such as "memory" or "cpu", and
version 2 has one tree for all. Both are read here. On other systems their files are missing, and
the machine's own figures count.
"""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from threadpoolctl import LibController, ThreadpoolController

_PROCESS = Path("/proc/self")
# The bytes of memory that are assumed where the system does not tell.
_ASSUMED_MEMORY = 8e9
# The file that has a control group's limit on memory, in version 2 and in version 1.
_MEMORY_FILES = ("memory.max", "memory.limit_in_bytes")
# A control group may run for a quota of time in each period. Version 2 has both numbers in the
# first of these files, and version 1 has one in each of the other two.
_QUOTA_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
# The environment variables in which a user limits the threads.
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
# The environment variables in which MPICH and Open MPI give the number of ranks on this machine.
_LOCAL_RANK_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def memory_bytes() -> float:
    """Return the machine's bytes of memory, or the least limit of a container or a batch system."""
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    for folder in _control_group_folders("memory"):
        for name in _MEMORY_FILES:
            limit = _read_or_empty(folder / name).strip()
            if limit.isdigit():
                memory = min(memory, float(limit))
    return memory


def cores() -> frozenset[int]:
    """Return the numbers of the cores that the process is pinned to, or else of all cores."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def threads() -> int:
    """Return how many threads one call may use.

    It is the least of: the cores, shared among the MPI ranks on this machine; a container's quota;
    and the limits set for BLAS, OpenMP and Numba, by their variables or by threadpoolctl.
    """
    limits = [len(cores()), _quota()]
    limits += [pool.num_threads for pool in thread_pools()]
    limits += _integer_variables(_THREAD_VARIABLES)
    for local_ranks in _integer_variables(_LOCAL_RANK_VARIABLES):
        limits.append((os.cpu_count() or 1) // max(local_ranks, 1))
    return max(int(min(limits)), 1)


def thread_pools() -> list[LibController]:
    """Return the loaded BLAS and OpenMP libraries, except builds of BLAS without threads."""
    return _search_thread_pools(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _search_thread_pools(_module_count: int) -> list[LibController]:
    """Search the process for thread pools.

    The search takes milliseconds, so its result is cached by the number of imported modules: only
    an import may bring more libraries.
    """
    pools = ThreadpoolController().lib_controllers
    return [pool for pool in pools if getattr(pool, "threading_layer", "") != "disabled"]


def _integer_variables(names: tuple[str, ...]) -> list[int]:
    """Return the values of those of the environment variables that are set to a whole number."""
    texts = (os.environ.get(name, "") for name in names)
    return [int(text) for text in texts if text.isdigit()]


@functools.cache
def _quota() -> float:
    """Return how many cores' worth of time the control groups allow, rounded up, or infinity."""
    allowed_cores = math.inf
    for folder in _control_group_folders("cpu"):
        words = " ".join(_read_or_empty(folder / name) for name in _QUOTA_FILES).split()
        if len(words) != 2:
            continue
        quota, period = words
        if quota.isdigit():  # A group without a limit has "max" or "-1".
            allowed_cores = min(allowed_cores, math.ceil(int(quota) / int(period)))
    return allowed_cores


def _control_group_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's control group and of all above it, whose limits hold too.

    They are found from the mounts of the trees. A line of ``mountinfo`` has the form
    "id parent device root mount_point ... - file_system source options".
    """
    groups = _control_groups_by_file_system(controller)
    for line in _read_or_empty(_PROCESS / "mountinfo").splitlines():
        mount, _, description = line.partition(" - ")
        file_system, *_, options = description.split(" ")
        has_controller = file_system == "cgroup2" or controller in options.split(",")
        if file_system not in groups or not has_controller:
            continue
        root, mount_point = mount.split(" ")[3:5]
        group = groups[file_system]
        # A container may see its own group alone, mounted as the top.
        below_mount = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in (below_mount, *below_mount.parents):
            yield Path(mount_point, folder)


def _control_groups_by_file_system(controller: str) -> dict[str, PurePosixPath]:
    """Return the process's place in the tree of version 1 ("cgroup") and of 2 ("cgroup2")."""
    groups = {}
    for line in _read_or_empty(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
