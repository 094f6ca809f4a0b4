"""A long call shows that it is alive, and a model says where its time went."""

import io
import itertools
import os
import pickle
import re
import subprocess
import sys
import threading
import time

from mpi4py import MPI

import pytest

import dolfinx_nlrom as nlrom
import problems
import transients
from dolfinx_nlrom.common import progress
from dolfinx_nlrom.common.progress import Schedule, progress_bar
from dolfinx_nlrom.common.timing import Stopwatch, timed_step
from dolfinx_nlrom.offline.problems import discretisation
from processes import ROOT

COMM = MPI.COMM_WORLD
AT_ONCE = Schedule(first=0, interval=0.002)


class Stderr(io.StringIO):
    """A stream that a test can wait on."""

    def __init__(self, is_terminal):
        super().__init__()
        self.isatty = lambda: is_terminal

    def wait_for(self, pattern):
        deadline = time.monotonic() + 20
        while not re.search(pattern, self.getvalue()):
            assert time.monotonic() < deadline, self.getvalue()[-500:]
            time.sleep(0.002)


@pytest.fixture
def show_at_once(monkeypatch):
    """Call this to have progress shown at once, on the `Stderr` that it returns."""

    def start(is_terminal=False):
        monkeypatch.delenv("TQDM_DISABLE", raising=False)
        monkeypatch.setattr(progress, "IN_A_LOG", AT_ONCE)
        monkeypatch.setattr(progress, "ON_A_TERMINAL", AT_ONCE)
        monkeypatch.setattr(sys, "stderr", Stderr(is_terminal))
        return sys.stderr

    return start


def is_displayed():
    return any("progress" in thread.name for thread in threading.enumerate())


def test_a_log_gets_whole_lines_with_the_stages_the_count_and_the_bound(show_at_once):
    stderr = show_at_once()
    with progress_bar("reduce"), progress_bar("growth") as bar:
        bar.update(3)
        bar.set_postfix_str("bound 1.0e-03", refresh=False)
        stderr.wait_for(r"dolfinx_nlrom \[00:\d\d\] reduce > growth \(3, bound 1.0e-03\)\n")
    assert "\r" not in stderr.getvalue()


def test_a_terminal_gets_a_bar_whose_clock_moves_by_itself_and_which_is_cleared(show_at_once):
    stderr, threads = show_at_once(is_terminal=True), threading.enumerate()
    with progress_bar("projecting", total=2) as bar:
        bar.update()
        stderr.wait_for(r"\r\[00:0[1-9]\] projecting \(1/2\) \|\S{5} {5}\|")
    assert re.search(r"\r +\r$", stderr.getvalue()) and "\n" not in stderr.getvalue()
    assert threading.enumerate() == threads


def test_lines_wait_for_their_schedule(show_at_once, monkeypatch):
    stderr = show_at_once()
    for schedule, lines in [(Schedule(1000, 0), 0), (Schedule(0, 1000), 1)]:
        monkeypatch.setattr(progress, "IN_A_LOG", schedule)
        with progress_bar("stage"):
            stderr.wait_for("\n" * lines)
            time.sleep(0.02)
        assert stderr.getvalue().count("\n") == lines


def test_the_logger_s_level_or_tqdm_s_variable_silences_it(show_at_once, monkeypatch, caplog):
    show_at_once()
    for level, variable, is_shown in [
        ("INFO", "", True),
        ("WARNING", "", False),
        ("INFO", "1", False),
    ]:
        monkeypatch.setenv("TQDM_DISABLE", variable)
        with caplog.at_level(level, logger="dolfinx_nlrom"), progress_bar("stage"):
            assert is_displayed() == is_shown


def test_only_rank_0_shows_anything_even_in_a_serial_stage(show_at_once):
    stderr = show_at_once()
    with progress_bar("reduce", rank=COMM.rank), progress_bar("training"):
        assert is_displayed() == (COMM.rank == 0)
        if COMM.rank == 0:
            stderr.wait_for("reduce > training")


def test_an_error_ends_the_thread_though_a_generator_s_stage_is_still_open(show_at_once):
    def solutions():
        with progress_bar("solves"):
            yield

    stderr, unfinished = show_at_once(), solutions()
    with pytest.raises(KeyError), progress_bar("validate"):
        next(unfinished)
        raise KeyError
    assert not is_displayed()
    with progress_bar("next call"):
        unfinished.close()
        stderr.wait_for(r"\] next call\n")


@pytest.mark.serial
def test_a_broken_closed_or_missing_stderr_harms_nothing_and_a_fork_works_afterwards():
    code = """
import os, signal, sys, threading, warnings
from dolfinx_nlrom.common import progress
signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # It is fatal, as under PETSc.
progress.IN_A_LOG = progress.Schedule(0, 0.001)
def call():
    with progress.progress_bar("stage"):
        for thread in set(threading.enumerate()) - {threading.main_thread()}:
            thread.join()  # It gives up at its first line.
call()
stderr, sys.stderr = sys.stderr, None
call()
with open(os.devnull, "w") as sys.stderr:
    pass
call()
sys.stderr = stderr
if not os.fork():
    call()
    os._exit(0)
print(os.wait()[1], threading.active_count())
"""
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, stderr=writer, timeout=60
    )
    os.close(writer)
    assert (done.returncode, done.stdout) == (0, b"0 1\n")


def test_each_long_public_call_is_a_stage_on_rank_0_alone(monkeypatch, folder):
    calls = []
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress._Display, "start", lambda self: calls.append(str(self._stages[0])))
    problem = nlrom.AffineProblem(**problems.rich(4))
    model = nlrom.reduce(problem, 1e-2)
    nlrom.validate(problem, model, [1, 0.5])
    problem.solve([1, 0.5])
    model.save(folder / "model.nlrom")
    nlrom.load(folder / "model.nlrom", problem.V)
    nlrom.train(nlrom.project(problem, nlrom.eigenbasis(problem, 3), dual_rtol=0.1), 3)
    nlrom.TransientProblem(**transients.rich(3))
    expected = "AffineProblem reduce validate solve save load eigenbasis project train"
    assert calls == ([*expected.split(), "TransientProblem"] if COMM.rank == 0 else [])


def test_a_nested_step_takes_its_time_out_of_the_enclosing_one_even_after_an_error():
    now = [0.0]
    with Stopwatch("rest", lambda: now[0]) as watch:
        now[0] += 1
        with timed_step("basis"):
            now[0] += 2
            with pytest.raises(KeyError), timed_step("projection"):
                now[0] += 4
                raise KeyError
            now[0] += 8
        with timed_step("projection"):
            now[0] += 16
    with timed_step("projection"):
        now[0] += 32
    assert watch.seconds == {"rest": 1, "basis": 10, "projection": 20}


def offline_seconds(model):
    """The total and the steps, as ``print(model)`` gives them."""
    total, steps = re.search(r"\n  offline time: (\S+) s \((.*)\)$", str(model)).groups()
    return float(total), {step: float(part) for step, part in re.findall(r"(\w+) ([\d.]+)", steps)}


@pytest.mark.parametrize("is_transient", [False, True])
def test_a_model_keeps_rank_0_s_offline_time_in_a_file_and_in_a_pickle(
    monkeypatch, folder, is_transient
):
    # This clock moves whenever it is read, and at another pace on each rank.
    clock = itertools.count(step=1.0 + COMM.rank)
    monkeypatch.setattr(Stopwatch.__init__, "__defaults__", (clock.__next__,))
    if is_transient:
        problem = nlrom.TransientProblem(**transients.rich(3))
    else:
        problem = nlrom.AffineProblem(**problems.rich(4))
    model = nlrom.reduce(problem, 1e-2)

    total, steps = offline_seconds(model)
    assert min(steps[s] for s in "assembly stability basis projection representation".split()) > 0
    # Only the tick between the construction and `reduce` is not counted.
    assert total == sum(steps.values()) == COMM.bcast(next(clock)) - 2
    model.save(folder / "model.nlrom")
    for copy in (nlrom.load(folder / "model.nlrom"), pickle.loads(pickle.dumps(model))):
        assert str(copy) == str(model)


def test_a_proof_in_the_constructor_counts_as_stability(monkeypatch):
    now, choose = [0.0], discretisation.choose_stability

    def slow_proof(*arguments, **options):
        now[0] += 7
        return choose(*arguments, **options)

    monkeypatch.setattr(Stopwatch.__init__, "__defaults__", (lambda: now[0],))
    monkeypatch.setattr(discretisation, "choose_stability", slow_proof)
    problem = nlrom.AffineProblem(**problems.rich(4), coercivity=1e-3)
    assert now == [7]
    total, steps = offline_seconds(nlrom.reduce(problem, 0.1))
    assert total == steps["stability"] == 7
