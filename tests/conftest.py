"""One suite, run on one rank and on two. Tests marked ``serial`` run on one only."""

import gc
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# DOLFINx reads its options there. On these meshes, optimising a form takes longer than it saves.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, Phase, settings

import dolfinx_nlrom as nlrom
import problems
from dolfinx_nlrom.offline.environment import COMPLEX_BUILD

# Every rank has to draw the same examples, so nothing may depend on timing.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


# Each build has its own tests.
def pytest_ignore_collect(collection_path):
    if collection_path.name.startswith("test_"):
        return ("complex" in collection_path.parent.name) != COMPLEX_BUILD or None


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        gc.freeze()  # The collections below need not look through the imported modules.
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_runtest_logreport(report):
    """After a failure the ranks are out of step, and would wait for each other."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        text = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}"
        print(text, file=sys.__stdout__, flush=True)
        time.sleep(1)  # For mpiexec to pass the text on.
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=MPI.COMM_WORLD.size > 1)
def collect_in_step():
    """LinearProblem's destructor is collective, so the ranks must collect garbage together."""
    gc.disable()
    yield
    gc.collect()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(tmp_path))
    MPI.COMM_WORLD.barrier()


@pytest.fixture(scope="session")
def rich():
    """Arguments, problem and manifold model, with every feature that a model can have."""
    arguments = problems.rich()
    problem = nlrom.AffineProblem(**arguments)
    return arguments, problem, nlrom.reduce(problem, 1e-4, latent_dim=6)


@pytest.fixture(scope="session")
def vortices():
    """Arguments, problem and blocks of the paper's first problem on a coarse mesh."""
    arguments = problems.vortices(16)
    problem = nlrom.AffineProblem(**arguments)
    return arguments, problem, nlrom.project(problem, nlrom.eigenbasis(problem, 40))
