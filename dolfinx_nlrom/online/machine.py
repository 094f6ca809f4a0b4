"""The memory and the cores that this process may use."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def memory() -> float:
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
