"""Keeping the ranks in step: collective calls that cannot hang, and the scope of a stage.

Every collective call of the package starts with a roll call. A rank that has met an error leaves
its work and answers the next roll call with that error, wherever the others are by then. So any
error between two collective calls reaches all ranks. This file alone calls MPI's collectives, and
`roll_call` stands before those of DOLFINx and PETSc.
"""

import pickle
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar, cast

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import ArrayLike

from ...common import machine

T = TypeVar("T")
_stages: list[ExitStack] = []
_SHARED = "_nlrom_raised_on_all_ranks"


def _roll_call(comm: MPI.Comm, purpose: str, error: Exception | None = None) -> None:
    """Raise on every rank if any brings an ``error``, or if they come for different purposes."""
    if comm.size == 1:
        return
    code = zlib.crc32(purpose.encode())
    answers = np.array([error is not None, code, -code], dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, answers, MPI.MAX)
    if answers[0]:
        errors = comm.allgather(error and _portable(error))
        rank, first = next((rank, other) for rank, other in enumerate(errors) if other)
        # All ranks raise one type, so that they take the same `except` clauses.
        if error is None or (rank != comm.rank and type(error) is not type(first)):
            first.add_note(f"Raised on rank {rank}.")
            error = first
    elif answers[1] != -answers[2]:
        error = RuntimeError(
            "The ranks are out of step. Make the same calls on every rank, with the same arguments."
        )
    if error is not None:
        setattr(error, _SHARED, True)
        raise error


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def roll_call(comm: MPI.Comm) -> None:
    """Call this just before a collective call of another library."""
    _roll_call(comm, "library")


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Leave the block on every rank with an error, or on none."""
    try:
        yield
    except Exception as error:
        if not hasattr(error, _SHARED):
            _roll_call(comm, "error", error)
        raise
    _roll_call(comm, "end")


def _large(comm: MPI.Comm, purpose: str) -> pkl5.Intracomm:
    """``comm`` after a roll call, with collectives that take objects of over 2 GiB."""
    _roll_call(comm, purpose)
    return pkl5.Intracomm(comm)


def broadcast(comm: MPI.Comm, item: T, root: int = 0) -> T:
    """The ``item`` of rank ``root``, which keeps its own."""
    if comm.size == 1:
        return item
    if comm.rank == root:  # Pickling can fail, so try it before the roll call. It copies no array.
        pickle.dumps(item, 5, buffer_callback=lambda _: None)
    received = _large(comm, "broadcast").bcast(item if comm.rank == root else None, root)
    return item if comm.rank == root else received


def allgather(comm: MPI.Comm, item: T) -> list[T]:
    """The ``item`` of each rank."""
    return [item] if comm.size == 1 else _large(comm, "from all").allgather(item)


def gather(comm: MPI.Comm, item: T, root: int = 0) -> list[T]:
    """The ``item`` of each rank on rank ``root``, and an empty list elsewhere."""
    return [item] if comm.size == 1 else _large(comm, "gather").gather(item, root) or []


def alltoall(comm: MPI.Comm, pieces: list[T]) -> list[T]:
    """Send ``pieces[j]`` to rank j, without copying a rank's own piece."""
    if comm.size == 1:
        return pieces
    others = [None if j == comm.rank else piece for j, piece in enumerate(pieces)]
    received = _large(comm, "exchange").alltoall(others)
    received[comm.rank] = pieces[comm.rank]
    return received


def alltoall_rows(
    comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray
) -> np.ndarray:
    """Send the next ``sent[j]`` of ``rows`` to rank j, and take ``received[j]`` from it."""
    width, packed = int(np.prod(rows.shape[1:])), np.ascontiguousarray(rows)
    found = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    _roll_call(comm, f"rows of {width}")
    comm.Alltoallv([packed, sent * width], [found, received * width])
    return found


def global_sum(comm: MPI.Comm, local: ArrayLike) -> np.ndarray:
    """The sum of an array over the ranks."""
    total = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        _roll_call(comm, f"sum of {total.size}")
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_max(comm: MPI.Comm, local: ArrayLike) -> float:
    """The largest entry of an array over the ranks: zero if none is positive, inf for a NaN."""
    peak = float(np.asarray(local).max(initial=0))
    found = np.array(np.inf if np.isnan(peak) else peak)
    if comm.size > 1:
        _roll_call(comm, "largest")
        comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return float(found)


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and return its result or raise its error on every rank."""
    if comm.size == 1:
        return task()
    with collective_call(comm):
        return cast(T, broadcast(comm, task() if comm.rank == 0 else None))


def require_same(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ between ranks, which would mix their results."""
    for theirs in allgather(comm, arguments) if comm.size > 1 else ():
        for name, value in arguments.items():
            if not np.array_equal(value, theirs.get(name)):  # type: ignore[arg-type]
                raise ValueError(f"{name} differs between ranks. Give every rank the same.")


def allgather_on_node(comm: MPI.Comm, item: T) -> list[T]:
    """The ``item`` of each rank on this machine."""
    if comm.size == 1:
        return [item]
    _roll_call(comm, "node")
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    items = node.allgather(item)
    node.Free()
    return items


def core_share(own: frozenset[int], everyones: list[frozenset[int]]) -> int:
    """How many of its ``own`` cores a rank gets, if each is shared by the ranks that may use it."""
    users = Counter(core for cores in everyones for core in cores)
    return max(int(sum(1 / users[core] for core in own) + 1e-9), 1)


@contextmanager
def _threads_limited(most: int) -> Iterator[None]:
    """Lower each pool of threads to ``most``. None is raised, and none affects another."""
    pools = [pool for pool in machine.thread_pools() if pool.num_threads > most]
    with ExitStack() as stack:
        for pool in pools:
            stack.callback(pool.set_num_threads, pool.num_threads)
            pool.set_num_threads(most)
        yield


@contextmanager
def collective_call(comm: MPI.Comm) -> Iterator[None]:
    """The scope of a public offline call, which all ranks leave together. Stages nest.

    Inside it the ranks share the cores between their BLAS threads. At the end of the outermost
    one the distributed PETSc objects are destroyed, which is collective and so cannot be left to
    the garbage collector.
    """
    with ExitStack() as stack, agreed(comm):
        if not _stages:
            _stages.append(stack)
            stack.callback(_stages.pop)
            if comm.size > 1:
                cores = machine.cores()
                stack.enter_context(
                    _threads_limited(core_share(cores, allgather_on_node(comm, cores)))
                )
        yield


def at_call_end(callback: Callable[[], object]) -> None:
    """Call ``callback`` when the outermost stage ends."""
    _stages[0].callback(callback)
