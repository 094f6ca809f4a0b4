"""Counts what PETSc has done, to show that a call makes no full-order solve."""

from mpi4py import MPI

from petsc4py import PETSc

PETSc.Log.begin()


def factorization_count():
    """How many matrices PETSc has factored since its log began."""
    return event_count("MatLUFactorNum", "MatCholFctrNum")


def solve_count():
    """How many solves, with a factor or by iteration, PETSc has made since its log began."""
    return event_count("MatSolve", "MatMatSolve", "KSPSolve", "KSPMatSolve")


def event_count(*names):
    """The sum over the ranks, since one of them may make a solve for all."""
    return MPI.COMM_WORLD.allreduce(sum(map(count_on_this_rank, names)))


def count_on_this_rank(name):
    """How often this rank has logged the event with this ``name``."""
    return PETSc.Log.Event(name).getPerfInfo()["count"]
