"""How a long call shows that it is alive, and the package's logger.

The stages of a call nest, and one line names all that are open::

    [00:42] reduce > basis > growing the space (34, bound 1.2e-03)

A terminal shows that line in place, with a bar if the innermost stage knows its length. Anywhere
else, as under ``mpiexec`` or in a notebook, it is written to stderr now and then.

A stage only counts. The showing is left to a thread that lives as long as the outermost stage. So
the clock moves during any computation that releases the interpreter's lock, and trouble with stderr
cannot reach the computation.

Nothing is shown if the variable ``TQDM_DISABLE`` is set, or the logger's own level is above INFO.
"""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple, TextIO

from tqdm import tqdm

logger = logging.getLogger("dolfinx_nlrom")


class Schedule(NamedTuple):
    """The seconds until progress is first shown, so that quick calls print nothing, and between."""

    first: float
    interval: float


ON_A_TERMINAL = Schedule(first=0.5, interval=0.2)
IN_A_LOG = Schedule(first=10.0, interval=30.0)
# A call waits so many seconds at most for its thread, which a full pipe can hold up for ever.
_LONGEST_WAIT = 1.0


@dataclass(eq=False)
class Progress:
    """How far one stage has come. The members have the names that they have in a bar of tqdm.

    Attributes:
        label: The name of the stage.
        total: The number of its steps, or None if that is not known.
        n: The number of steps that are done.
        postfix: Its latest news, such as a bound.
    """

    label: str
    total: int | None = None
    n: int = 0
    postfix: str = ""

    def update(self, steps: int = 1) -> None:
        """Count ``steps`` more steps as done."""
        self.n += steps

    def set_postfix_str(self, news: str, refresh: bool = False) -> None:
        """Replace the latest news. They are shown on schedule, whatever ``refresh`` is."""
        self.postfix = news

    def __str__(self) -> str:
        count = f"{self.n}/{self.total}" if self.total else str(self.n or "")
        details = ", ".join(filter(None, [count, self.postfix]))
        return f"{self.label} ({details})" if details else self.label


class _OpenStages(threading.local):
    """The stages that are open in this thread, from the outermost in."""

    def __init__(self) -> None:
        self.stages: list[Progress] = []


_open = _OpenStages()


@contextmanager
def progress_bar(label: str, total: int | None = None, rank: int = 0) -> Iterator[Progress]:
    """Show the block as a stage of the present call, if that call takes long.

    Args:
        label: The name of the stage.
        total: The number of steps, if it is known.
        rank: The MPI rank of this process. Only rank 0 of the outermost stage shows anything.
    """
    stage, stages = Progress(label, total), _open.stages
    if stages:
        stages.append(stage)
        try:
            yield stage
        finally:
            stages.remove(stage)  # A generator's stage need not be the last when it ends.
        return

    _open.stages = stages = [stage]
    display = _Display(stages)
    try:
        if rank == 0 and not _is_silenced():
            with suppress(RuntimeError):  # The system may have no thread to spare.
                display.start()
        yield stage
    finally:
        _open.stages = []
        display.finish()


def _is_silenced() -> bool:
    return bool(os.environ.get("TQDM_DISABLE")) or logger.level > logging.INFO


class _Bar(tqdm):
    """A bar without tqdm's own thread, which would outlive the call."""

    monitor_interval = 0


class _Display(threading.Thread):
    """Shows the open ``stages`` of one call on stderr, until it is told to `finish`."""

    def __init__(self, stages: list[Progress]) -> None:
        super().__init__(name="dolfinx_nlrom progress", daemon=True)
        self._stages = stages
        self._stream = sys.stderr
        self._start_time = time.monotonic()
        self._is_finished = threading.Event()

    def finish(self) -> None:
        """Clear the bar, and end the thread. In a forked child there is none to end."""
        if self.is_alive():
            self._is_finished.set()
            self.join(_LONGEST_WAIT)

    def run(self) -> None:
        """Show progress, and give up in silence if stderr is missing, closed or broken."""
        with suppress(Exception):
            if hasattr(signal, "SIGPIPE"):  # PETSc ends the process on that signal.
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
            if self._stream.isatty():
                self._draw_bar()
            else:
                for line, _ in self._reports(IN_A_LOG):
                    _write_unbuffered(self._stream, f"dolfinx_nlrom {line}\n")

    def _reports(self, schedule: Schedule) -> Iterator[tuple[str, Progress]]:
        """Yield the line to show and the innermost stage, whenever they are due."""
        pause = schedule.first
        while not self._is_finished.wait(pause):
            stages = list(self._stages)
            elapsed = tqdm.format_interval(time.monotonic() - self._start_time)
            yield f"[{elapsed}] {' > '.join(map(str, stages))}", stages[-1]
            pause = schedule.interval

    def _draw_bar(self) -> None:
        """Keep one line of the terminal up to date, and clear it at the end."""
        bar = None
        for line, innermost in self._reports(ON_A_TERMINAL):
            if bar is None:
                bar = _Bar(file=self._stream, bar_format="{desc}", leave=False, dynamic_ncols=True)
            bar.n, bar.total = innermost.n, innermost.total
            bar.bar_format = "{desc} |{bar}|" if innermost.total else "{desc}"
            bar.set_description_str(line)
        if bar is not None:
            bar.close()


def _write_unbuffered(stream: TextIO, text: str) -> None:
    """Write ``text`` at once. Left in the buffer of a broken stderr, it would fail the exit."""
    if stream is sys.__stderr__:
        os.write(stream.fileno(), text.encode())
    else:
        stream.write(text)
        stream.flush()
