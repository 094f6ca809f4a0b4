"""Runs the problems of a range of seeds, and counts. `make soak` calls this."""

import argparse
import faulthandler
import gc
import sys
from collections import Counter

from mpi4py import MPI

from .coupled import Coupled
from .grammar import Grammar
from .indefinite import Indefinite
from .rescaled import RescaledTrial
from .transient import Parabolic
from .trials import TransientTrial, Trial

TRIALS = {Parabolic: TransientTrial, Coupled: RescaledTrial}
# A product that refuses, or certifies nothing, is never wrong. It must not pass for that.
LEAST_CERTIFIED, MOST_REFUSED, LEAST_AT_RTOL = 0.8, 0.05, 0.75


def campaign(seeds, kind=Grammar, comm=MPI.COMM_WORLD, say=lambda line: None):
    """The counts and the faults of the problems of ``seeds``."""
    counts, faults = Counter(), []
    for seed in seeds:
        trial = TRIALS.get(kind, Trial)(seed, comm, kind).run()
        counts += trial.counts + Counter(f"problems with: {trait}" for trait in trial.traits)
        faults += trial.faults
        outcome = "refused" if trial.counts["refused problems"] else trial.counts["checks"]
        say("\n".join([f"{seed}: {outcome}; {', '.join(sorted(trial.traits))}", *trial.faults[:3]]))
        del trial
        gc.collect()  # In step on all ranks, since meshes free their communicators.
    for part, whole, least in [
        (counts["certified answers"], "answers", LEAST_CERTIFIED),
        (counts["problems"] - counts["refused problems"], "problems", 1 - MOST_REFUSED),
        (counts["answers within rtol"], "answers with an rtol", LEAST_AT_RTOL),
    ]:
        if part < least * max(counts[whole], 1):
            faults.append(f"Only {part} of the {counts[whole]} {whole} are good.")
    return counts, faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    for flag, kind, words in [
        ("--indefinite", Indefinite, "problems that are not coercive"),
        ("--transient", Parabolic, "transients"),
        ("--rescaled", Coupled, "coupled fields, each in two systems of units"),
    ]:
        parser.add_argument(flag, dest="kind", action="store_const", const=kind, help=words)
    options = parser.parse_args()

    def say(line):
        faulthandler.dump_traceback_later(600, exit=True)  # A hang ends the run.
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    gc.disable()
    say(f"Seeds {options.first} and on, on {MPI.COMM_WORLD.size} rank(s)")
    counts, faults = campaign(
        range(options.first, options.first + options.count),
        options.kind or Grammar,
        say=say,
    )
    say("\n".join(f"{name}: {count}" for name, count in sorted(counts.items())))
    say("\n".join([*(fault.splitlines()[0] for fault in faults[-20:]), f"faults: {len(faults)}"]))
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
