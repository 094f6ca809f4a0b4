"""No hang, whichever rank fails and wherever; large messages; and the machine's limits."""

import gc
import inspect
import sys
from pathlib import Path

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import pytest
import threadpoolctl
import ufl

import dolfinx_nlrom as nlrom
import problems
from dolfinx_nlrom.common import machine
from dolfinx_nlrom.offline.discrete import parallel
from reference import Reference

COMM = MPI.COMM_WORLD
PACKAGE = str(Path(nlrom.__file__).parent)
several_ranks = pytest.mark.skipif(COMM.size == 1, reason="Needs two ranks.")


class Injected(Exception):
    pass


class Saboteur:
    """Lists the package's functions that are called inside a stage, or fails in one of them."""

    def __init__(self, target=None):
        self.seen, self.target = {}, target

    def __call__(self, frame, event, _):
        code = frame.f_code
        ours = code.co_filename.startswith(PACKAGE) and not code.co_filename.endswith("parallel.py")
        # Generators are resumed to be closed too. The two named ones start with a roll call.
        skipped = code.co_flags & inspect.CO_GENERATOR or code.co_name in ("_destroy", "mult")
        if ours and not skipped:
            place = (code.co_filename, code.co_firstlineno)
            if place == self.target:
                raise Injected
            if "lambda" not in code.co_name:
                self.seen[place] = True

    def run(self, task):
        sys.settrace(self)
        try:
            task()
        finally:
            sys.settrace(None)


@several_ranks
@pytest.mark.parametrize(
    "options", [None, pytest.param({"pc_type": "jacobi"}, marks=pytest.mark.slow)]
)
def test_an_error_in_any_function_on_one_rank_reaches_all(options, folder):
    arguments = problems.rich(3)
    (k, t), v = arguments["parameters"], arguments["outputs"]["mean"].arguments()[0]
    arguments["a"].append(t * k * ufl.TrialFunction(v.ufl_function_space()) * v / 9 * ufl.dx)

    def work():
        with parallel.collective_call(v.ufl_function_space().mesh.comm):
            problem = nlrom.AffineProblem(**arguments, petsc_options=options)
            model = nlrom.reduce(problem, 1e-2, linear=True, samples=16)
            nlrom.validate(problem, model, [1, 0])
            model.save(folder / "model.nlrom")
            nlrom.load(folder / "model.nlrom", problem.V)

    work()
    (survey := Saboteur()).run(work)
    targets = [
        (r, place) for r, seen in enumerate(COMM.allgather([*survey.seen])) for place in seen
    ]
    assert len(targets) > 300
    for rank, place in targets[bool(options) :: 53]:
        gc.collect()  # Tracebacks hold factors, and each of those a communicator.
        with pytest.raises(Injected):
            Saboteur(place if rank == COMM.rank else None).run(work)


@several_ranks
def test_ranks_that_take_different_paths_are_told():
    with pytest.raises(RuntimeError, match="out of step"), parallel.collective_call(COMM):
        parallel.global_sum(COMM, np.ones(2 + COMM.rank))


@several_ranks
def test_messages_above_mpi_s_largest_count(monkeypatch, rich):
    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 64)  # In place of 1 GiB.
    sizes, cut = [], type(pkl5._bigmpi).__call__
    monkeypatch.setattr(type(pkl5._bigmpi), "__call__", lambda s, b: sizes.append(1) or cut(s, b))
    model = nlrom.reduce(nlrom.AffineProblem(**rich[0]), 1e-3, linear=True, samples=64)
    assert len(sizes) > 100
    assert Reference(**rich[0]).check(model, [[0.4, 0.5]])[0][0] < 1e-3


@pytest.mark.parametrize(
    ("own", "everyones", "share"),
    [
        (range(4), [range(4), range(4, 8)], 4),
        (range(8), [range(8), range(8)], 4),
        (range(6), [range(6)] * 3 + [range(6, 128)], 2),
        (range(2), [range(2)] * 3, 1),
    ],
)
def test_pinned_ranks_share_their_own_cores(own, everyones, share):
    assert parallel.core_share(frozenset(own), list(map(frozenset, everyones))) == share


@several_ranks
def test_a_blas_without_threads_does_not_hold_back_the_others(monkeypatch):
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    with threadpoolctl.threadpool_limits(3):
        before = threads()
        monkeypatch.setattr(machine, "cores", lambda: frozenset([2 * COMM.rank, 2 * COMM.rank + 1]))
        with parallel.collective_call(COMM):
            assert max(threads()) == 2
        assert threads() == before


@pytest.mark.parametrize(
    ("group", "mount", "limit"),
    [
        ("0::/slurm/job_7/task_0", "/ {} rw - cgroup2 cgroup2 rw", "slurm/job_7/memory.max"),
        ("0::/", "/ {} rw shared:9 - cgroup2 cgroup2 rw", "memory.max"),
        ("4:memory:/slurm/job_7/0", "/ {} rw - cgroup x rw,memory", "slurm/memory.limit_in_bytes"),
        (
            "4:cpu,memory:/docker/a",
            "/docker/a {} ro - cgroup x rw,cpu,memory",
            "memory.limit_in_bytes",
        ),
    ],
)
def test_the_memory_limit_of_a_control_group(tmp_path, monkeypatch, group, mount, limit):
    top = tmp_path / "top"
    (top / "slurm/job_7/task_0").mkdir(parents=True)
    (top / "slurm/job_7/task_0/memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"7:pids:/other\n{group}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {mount.format(top)}\n"
    )
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    assert machine.memory_bytes() > 1e9
    (top / limit).write_text("300000000\n")
    assert machine.memory_bytes() == 3e8
