"""Timing, reporting and child processes. Importing this makes the tests' problems importable."""

import ctypes
import json
import os
import resource
import shutil
import signal
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (It has to be loaded before DOLFINx and PETSc.)

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "demos/paper")]

TIME_LIMIT = 120  # Seconds for a slow baseline. A ratio is then "more than".


@contextmanager
def time_limit(seconds):
    """Raise TimeoutError inside the block when its time is up."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def timed(task):
    """The seconds that ``task`` takes, and its result."""
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def median_time(task, repeats=3):
    """The median seconds of ``task``, and its last result."""
    times = []
    for _ in range(repeats):
        result = None  # So that two results are never in memory together.
        seconds, result = timed(task)
        times.append(seconds)
    return statistics.median(times), result


def microseconds(tasks):
    """Microseconds a query for each pair of a task and its queries, in interleaved rounds."""
    rounds = [[1e6 * timed(task)[0] / count for task, count in tasks] for _ in range(7)]
    return [statistics.median(times) for times in zip(*rounds)]


def report(label, value, at_least=None, at_most=None):
    """Print a measurement, with its target if it has one."""
    verdict = ""
    if at_least is not None:
        verdict = f"  (target >= {at_least}: {'met' if value >= at_least else 'MISSED'})"
    if at_most is not None:
        verdict = f"  (target <= {at_most}: {'met' if value <= at_most else 'MISSED'})"
    print(f"  {label:<66}{value:>10.4g}{verdict}", flush=True)


def peak_gigabytes():
    """This process's peak resident memory."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def restart_peak():
    """Free the unused heap, and restart `peak_gigabytes` from there, on Linux. Returns it."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return peak_gigabytes()


def in_ranks(ranks, script, *arguments, variables=None):
    """Run ``script`` under MPI at one thread a rank. Returns the JSON on its last line."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [
        shutil.which("mpiexec", path=search),
        "-n",
        ranks,
        sys.executable,
        script,
        *arguments,
    ]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | threads | (variables or {}),
        stdout=subprocess.PIPE,
        check=True,
        timeout=3600,
    )
    return json.loads(done.stdout.splitlines()[-1])
