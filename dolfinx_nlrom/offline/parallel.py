"""Keeping the ranks in step: shared errors, work on one rank, and the scope of a stage."""

import functools
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_stages: list[ExitStack] = []


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for rank, other in enumerate(comm.allgather(None)):
        if other is not None:
            other.add_note(f"Raised on rank {rank}.")
            raise other


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and return its result or raise its error on every rank."""
    if comm.size == 1:
        return task()
    with stage(comm), agreed(comm):
        result = task() if comm.rank == 0 else None
    shared = comm.bcast(result)
    return result if comm.rank == 0 else shared  # type: ignore[return-value]


def same_everywhere(comm: MPI.Comm, **arguments: Any) -> None:
    """Refuse arguments that differ between ranks, which would otherwise hang or mix results."""
    for name, value in arguments.items():
        if comm.size > 1 and not all(np.array_equal(value, v) for v in comm.allgather(value)):
            raise ValueError(f"{name} differs between ranks. Give every rank the same.")


def summed(comm: MPI.Comm, local: Any) -> np.ndarray:
    """The sum of an array over the ranks."""
    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Comm, local: Any) -> float:
    """The largest entry of an array over the ranks, or zero if none is positive."""
    return float(comm.allreduce(float(np.max(local, initial=0)), MPI.MAX))


def exchange(comm: MPI.Comm, pieces: list[Any]) -> list[Any]:
    """Send ``pieces[j]`` to rank j, without copying a rank's own piece."""
    if comm.size == 1:
        return pieces
    received = comm.alltoall([None if j == comm.rank else p for j, p in enumerate(pieces)])
    received[comm.rank] = pieces[comm.rank]
    return received


def ranks_on_node(comm: MPI.Comm) -> int:
    """The most ranks that share one machine."""
    if comm.size == 1:
        return 1
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return comm.allreduce(size, MPI.MAX)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def stage(comm: MPI.Comm) -> Iterator[None]:
    """The scope of a public offline call. Stages nest, and the outermost one counts.

    Inside it the ranks share the cores between their BLAS threads. At its end the distributed
    PETSc objects are destroyed, which is collective and so cannot be left to the collector.
    """
    if _stages:
        yield
        return
    with ExitStack() as stack:
        _stages.append(stack)
        stack.callback(_stages.pop)
        if comm.size > 1:
            share = max((os.cpu_count() or 1) // ranks_on_node(comm), 1)
            now = min((pool["num_threads"] for pool in _thread_pools().info()), default=1)
            stack.enter_context(_thread_pools().limit(limits=min(share, now)))
        yield


def at_stage_end(callback: Callable[[], Any]) -> None:
    """Call ``callback`` when the outermost stage ends."""
    _stages[0].callback(callback)
