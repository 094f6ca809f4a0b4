"""No hang, whichever rank fails and wherever; large messages; and the sharing of cores."""

import gc
import inspect
import os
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
from dolfinx_nlrom.offline.discrete import parallel
from dolfinx_nlrom.offline.symbolic.conjugates import for_compiler
from reference import Reference

COMM = MPI.COMM_WORLD
PACKAGE = str(Path(nlrom.__file__).parent)
needs_several_ranks = pytest.mark.skipif(COMM.size == 1, reason="Needs two ranks.")

# Each fault costs a whole run, so one is injected into only every so many functions.
FAULT_STRIDE = 53
# These are called from a cleanup and from PETSc, and start with a roll call of their own.
STARTS_WITH_ROLL_CALL = ("_destroy", "mult")
# The first is cached, and so is not called in every run. The other is a cleanup, which runs after
# the last roll call.
NOT_INJECTED = (*STARTS_WITH_ROLL_CALL, "_search_thread_pools", "_clean_up")


class InjectedError(Exception):
    pass


class FaultInjector:
    """Lists the package's functions that a task calls, and raises on entering one of them.

    A function is known by its file and its first line. Those of `parallel` itself are left out.

    Args:
        target: The function in which to raise, or None to raise in none.

    Attributes:
        called: The functions that were called, as the keys of a dict, in their order.
    """

    def __init__(self, target=None):
        self.target = target
        self.called = {}

    def run(self, task):
        sys.settrace(self._on_call)
        try:
            task()
        finally:
            sys.settrace(None)

    def _on_call(self, frame, _event, _argument):
        code = frame.f_code
        if not code.co_filename.startswith(PACKAGE) or code.co_filename == parallel.__file__:
            return
        yields = code.co_flags & inspect.CO_GENERATOR  # It is also entered to be closed.
        if yields or code.co_name in NOT_INJECTED:
            return
        function = (code.co_filename, code.co_firstlineno)
        if function == self.target:
            raise InjectedError
        if "lambda" not in code.co_name:
            self.called[function] = True


@needs_several_ranks
@pytest.mark.parametrize(
    ("petsc_options", "first_fault"),
    [(None, 0), pytest.param({"pc_type": "jacobi"}, 1, marks=pytest.mark.slow)],
)
def test_an_error_in_any_function_on_one_rank_reaches_all(petsc_options, first_fault, folder):
    arguments = problems.rich(3)
    k, t = arguments["parameters"]
    (v,) = arguments["outputs"]["mean"].arguments()
    V = v.ufl_function_space()
    arguments["a"].append(t * k * ufl.TrialFunction(V) * v / 9 * ufl.dx)

    def offline_stage():
        with parallel.collective_call(V.mesh.comm):
            problem = nlrom.AffineProblem(**arguments, petsc_options=petsc_options)
            model = nlrom.reduce(problem, 1e-2, linear=True, samples=16)
            nlrom.validate(problem, model, [1, 0])
            model.save(folder / "model.nlrom")
            nlrom.load(folder / "model.nlrom", problem.V)

    offline_stage()  # This fills the caches, so that all further runs call the same functions.
    survey = FaultInjector()
    survey.run(offline_stage)
    called_by_rank = COMM.allgather(list(survey.called))
    faults = [(rank, function) for rank, called in enumerate(called_by_rank) for function in called]
    assert len(faults) > 300
    # This one runs just before DOLFINx's collective compilation.
    before_compiling = (for_compiler.__code__.co_filename, for_compiler.__code__.co_firstlineno)
    for rank, function in [(1, before_compiling), *faults[first_fault::FAULT_STRIDE]]:
        gc.collect()  # Tracebacks hold factors, and each of those a communicator.
        injector = FaultInjector(function if rank == COMM.rank else None)
        with pytest.raises(InjectedError):
            injector.run(offline_stage)


@needs_several_ranks
def test_ranks_that_take_different_paths_are_told():
    with pytest.raises(RuntimeError, match="out of step"), parallel.collective_call(COMM):
        parallel.global_sum(COMM, np.ones(2 + COMM.rank))


@needs_several_ranks
def test_messages_above_mpi_s_largest_count(monkeypatch, rich):
    """mpi4py cuts a large message into blocks. Here those have 64 bytes in place of 1 GiB."""
    cutter = pkl5._bigmpi
    cut_into_blocks = type(cutter).__call__
    calls = []

    def counting_cut(self, message):
        calls.append(True)
        return cut_into_blocks(self, message)

    monkeypatch.setattr(cutter, "blocksize", 64)
    monkeypatch.setattr(type(cutter), "__call__", counting_cut)
    arguments, _, _ = rich
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-3, linear=True, samples=64)
    assert len(calls) > 100
    errors, _ = Reference(**arguments).check(model, [[0.4, 0.5]])
    assert errors[0] < 1e-3


@pytest.mark.parametrize(
    ("cores", "cores_by_rank", "share"),
    [
        (range(4), [range(4), range(4, 8)], 4),
        (range(8), [range(8), range(8)], 4),
        (range(6), [range(6)] * 3 + [range(6, 128)], 2),
        (range(2), [range(2)] * 3, 1),
    ],
)
def test_pinned_ranks_share_their_own_cores(cores, cores_by_rank, share):
    assert parallel.core_share(frozenset(cores), list(map(frozenset, cores_by_rank))) == share


@needs_several_ranks
def test_a_blas_without_threads_does_not_hold_back_the_others(monkeypatch):
    def thread_counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    with threadpoolctl.threadpool_limits(3):
        before = thread_counts()
        two_cores = {2 * COMM.rank, 2 * COMM.rank + 1}
        monkeypatch.setattr(os, "sched_getaffinity", lambda _pid: two_cores, raising=False)
        with parallel.collective_call(COMM):
            assert max(thread_counts()) == 2
        assert thread_counts() == before
