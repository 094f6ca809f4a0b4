"""Collective calls that cannot hang: an error on one rank is raised on all.

In a plain MPI program, a rank that raises an exception leaves the others waiting in their next
collective call for ever. Three things prevent that here.

**The roll call.** Every function of this file starts with one small ``Allreduce``, in which each
rank says whether it has an error, and which call it has come for. If any has an error, all raise
it. If they have come for different calls, all raise a RuntimeError. This file alone calls MPI's
collectives. Before a collective call of DOLFINx or PETSc, call `roll_call` yourself.

**`agreed`.** A rank that raises inside ``with agreed(comm):`` skips the rest of the block, and
brings its error to a roll call. That meets the next roll call of the other ranks, wherever in the
block they are by then. The block itself ends with one, so there always is a next::

    rank 0: work ........................ global_sum: roll call -> raises the ValueError of rank 1
    rank 1: work, raises ValueError ..... agreed:     roll call -> raises it

So all ranks leave the block with an error of one type, or none does. Catch an error only outside
such a block, since inside it the other ranks have not yet heard of it.

**`collective_call`.** Every public function that all ranks call runs inside
``with collective_call(comm):``. That is an `agreed` block which also shares the cores among the
ranks, and destroys the distributed PETSc objects at its end.

The other functions are MPI's collectives under their usual names. They take Python objects unless
they say otherwise, and do not communicate on one rank. All are collective, but for `core_share`
and `at_call_end`.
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

# What is to be done at the end of the outermost `collective_call`. Outside one, the list is empty.
_cleanups: list[ExitStack] = []
# An exception has this attribute once all ranks know of it, so that outer blocks only pass it on.
_IS_SHARED = "_nlrom_raised_on_all_ranks"


def roll_call(comm: MPI.Comm) -> None:
    """Raise any other rank's error. Call this just before a collective call of another library."""
    _answer_roll_call(comm, "library")


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """A block that every rank leaves with an error, or none does."""
    try:
        yield
    except Exception as error:
        if not hasattr(error, _IS_SHARED):
            _answer_roll_call(comm, "error", error)
        raise
    _answer_roll_call(comm, "end")


@contextmanager
def collective_call(comm: MPI.Comm) -> Iterator[None]:
    """The scope of a public offline call, which all ranks leave together. Such scopes nest.

    Inside it the ranks share the cores between their BLAS threads. At the end of the outermost
    one the distributed PETSc objects are destroyed, by the callbacks of `at_call_end`. Destroying
    them is collective, and so cannot be left to the garbage collector.
    """
    with ExitStack() as cleanup, agreed(comm):
        is_outermost = not _cleanups
        if is_outermost:
            _cleanups.append(cleanup)
            cleanup.callback(_cleanups.pop)
            if comm.size > 1:
                cores = machine.cores()
                threads = core_share(cores, allgather_on_node(comm, cores))
                cleanup.enter_context(_thread_limit(threads))
        yield


def at_call_end(callback: Callable[[], object]) -> None:
    """Call ``callback`` when the outermost `collective_call` ends, with or without an error."""
    _cleanups[0].callback(callback)


def broadcast(comm: MPI.Comm, item: T, root: int = 0) -> T:
    """Return the ``item`` of rank ``root`` on every rank. The root gets its own, and no copy."""
    if comm.size == 1:
        return item
    if comm.rank != root:
        return _after_roll_call(comm, "broadcast").bcast(None, root)
    # Pickling can fail, so try it before the roll call. With this callback it copies no array.
    pickle.dumps(item, protocol=5, buffer_callback=lambda _: None)
    _after_roll_call(comm, "broadcast").bcast(item, root)
    return item


def allgather(comm: MPI.Comm, item: T) -> list[T]:
    """Return the ``item`` of each rank, on every rank."""
    if comm.size == 1:
        return [item]
    return _after_roll_call(comm, "allgather").allgather(item)


def allgather_on_node(comm: MPI.Comm, item: T) -> list[T]:
    """Return the ``item`` of each rank that runs on the same machine as this one."""
    if comm.size == 1:
        return [item]
    _answer_roll_call(comm, "node")
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    items = node.allgather(item)
    node.Free()
    return items


def gather(comm: MPI.Comm, item: T, root: int = 0) -> list[T]:
    """Return the ``item`` of each rank on rank ``root``, and an empty list elsewhere."""
    if comm.size == 1:
        return [item]
    items = _after_roll_call(comm, "gather").gather(item, root)
    return [] if items is None else items


def alltoall(comm: MPI.Comm, pieces: list[T]) -> list[T]:
    """Send ``pieces[j]`` to rank j, and return what each rank has sent to this one.

    The piece that a rank addresses to itself is not copied.
    """
    if comm.size == 1:
        return pieces
    outgoing = [None if rank == comm.rank else piece for rank, piece in enumerate(pieces)]
    received = _after_roll_call(comm, "alltoall").alltoall(outgoing)
    received[comm.rank] = pieces[comm.rank]
    return received


def alltoall_rows(
    comm: MPI.Comm, rows: np.ndarray, send_counts: np.ndarray, receive_counts: np.ndarray
) -> np.ndarray:
    """Exchange the rows of an array without pickling them, as ``Alltoallv`` does.

    Args:
        comm: The communicator.
        rows: The rows to send, in the order of the ranks that get them.
        send_counts: How many rows go to each rank, shape (ranks,).
        receive_counts: How many rows come from each rank, shape (ranks,).

    Returns:
        The rows that have come, in the order of the ranks that sent them.
    """
    row_shape = rows.shape[1:]
    row_size = int(np.prod(row_shape))
    outgoing = np.ascontiguousarray(rows)
    received = np.empty((receive_counts.sum(), *row_shape), dtype=rows.dtype)
    _answer_roll_call(comm, f"rows of {row_size}")
    comm.Alltoallv([outgoing, send_counts * row_size], [received, receive_counts * row_size])
    return received


def global_sum(comm: MPI.Comm, local: ArrayLike) -> np.ndarray:
    """Return the sum over the ranks of the array ``local``, entry by entry, as floats."""
    total = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        _answer_roll_call(comm, f"sum of {total.size}")
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_max(comm: MPI.Comm, local: ArrayLike) -> float:
    """Return the largest of all entries of ``local`` on all ranks, as one number.

    This is meant for sizes. The result is zero if no entry is positive, so an array may be empty.
    A NaN counts as infinite, so that it fails any test against a tolerance.
    """
    local_max = float(np.asarray(local).max(initial=0))
    maximum = np.array(np.inf if np.isnan(local_max) else local_max)
    if comm.size > 1:
        _answer_roll_call(comm, "max")
        comm.Allreduce(MPI.IN_PLACE, maximum, MPI.MAX)
    return float(maximum)


def global_any(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Return whether any entry of the boolean array ``flags`` is true on any rank."""
    return global_max(comm, flags) > 0


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and return its result or raise its error on every rank."""
    if comm.size == 1:
        return task()
    with collective_call(comm):
        result = task() if comm.rank == 0 else None
        return cast(T, broadcast(comm, result))


def require_same(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse ``arguments`` that differ between the ranks, which would mix their results."""
    if comm.size == 1:
        return
    for of_rank in allgather(comm, arguments):
        for name, value in arguments.items():
            if not np.array_equal(value, of_rank.get(name)):  # type: ignore[arg-type]
                raise ValueError(f"{name} differs between ranks. Give every rank the same.")


def core_share(cores: frozenset[int], cores_by_rank: list[frozenset[int]]) -> int:
    """Return how many threads a rank may run, if each core is shared by the ranks that may use it.

    Args:
        cores: The cores that this rank is pinned to.
        cores_by_rank: The cores of each rank on this machine, this one included.

    Example:
        Two ranks that may both use four cores get two threads each.

        >>> four = frozenset(range(4))
        >>> core_share(four, [four, four])
        2
    """
    ranks_on_core = Counter(core for of_rank in cores_by_rank for core in of_rank)
    share = sum(1 / ranks_on_core[core] for core in cores)
    rounding = 1e-9  # A sum of fractions can fall just short of a whole number.
    return max(int(share + rounding), 1)


@contextmanager
def _thread_limit(limit: int) -> Iterator[None]:
    """Lower each pool of threads to ``limit``. None is raised, and none affects another."""
    pools = [pool for pool in machine.thread_pools() if pool.num_threads > limit]
    with ExitStack() as restore:
        for pool in pools:
            restore.callback(pool.set_num_threads, pool.num_threads)
            pool.set_num_threads(limit)
        yield


def _after_roll_call(comm: MPI.Comm, purpose: str) -> pkl5.Intracomm:
    """Hold a roll call, and return ``comm`` with collectives that take objects of over 2 GiB."""
    _answer_roll_call(comm, purpose)
    return pkl5.Intracomm(comm)


def _answer_roll_call(comm: MPI.Comm, purpose: str, error: Exception | None = None) -> None:
    """Raise on every rank if any brings an ``error``, or if they come for different purposes."""
    if comm.size == 1:
        return
    code = zlib.crc32(purpose.encode())
    # One maximum tells whether any rank has an error, and gives the highest and the lowest code.
    answers = np.array([error is not None, code, -code], dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, answers, MPI.MAX)
    has_any_error, highest_code, minus_lowest_code = answers
    if has_any_error:
        error = _common_error(comm, error)
    elif highest_code != -minus_lowest_code:
        error = RuntimeError(
            "The ranks are out of step. Make the same calls on every rank, with the same arguments."
        )
    else:
        return
    setattr(error, _IS_SHARED, True)
    raise error


def _common_error(comm: MPI.Comm, local_error: Exception | None) -> Exception:
    """Return the error that this rank is to raise, given that some rank has one.

    All ranks raise the type of the lowest rank's error, so that they take the same ``except``
    clauses. A rank that has an error of that type keeps it, with its traceback.
    """
    errors = comm.allgather(None if local_error is None else _picklable(local_error))
    first_rank = next(rank for rank, error in enumerate(errors) if error is not None)
    first_error = errors[first_rank]
    if local_error is not None:
        if first_rank == comm.rank or type(local_error) is type(first_error):
            return local_error
    first_error.add_note(f"Raised on rank {first_rank}.")
    return first_error


def _picklable(error: Exception) -> Exception:
    """Return a copy of ``error``, or a RuntimeError with its text if it cannot be pickled."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
