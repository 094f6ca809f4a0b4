"""The tutorial demos are plain scripts. This runs one, or takes its problem from it."""

import runpy
import sys
from types import SimpleNamespace
from unittest import mock

import dolfinx_nlrom as nlrom
from processes import ROOT


def run_demo(name, **options):
    """Run a demo with command-line ``options``. Returns its variables."""
    path = str(ROOT / "demos" / f"{name}.py")
    flags = [f"--{option.replace('_', '-')}={value}" for option, value in options.items()]
    with mock.patch.object(sys, "argv", [path, *flags]):
        return SimpleNamespace(**runpy.run_path(path))


class _Stated(Exception):
    pass


def definition(name, **options):
    """The arguments of a demo's problem. The demo stops there."""

    def stop(a, L, bcs=(), **keywords):
        raise _Stated(dict(a=a, L=L, bcs=bcs, **keywords))

    def stop_in_time(m, *others, **keywords):
        stop(*others, m=m, **keywords)

    # The benchmarks also run this on commits that have no TransientProblem.
    stops = dict(AffineProblem=stop, TransientProblem=stop_in_time, create=True)
    try:
        with mock.patch.multiple(nlrom, **stops):
            run_demo(name, **options)
    except _Stated as stated:
        return stated.args[0]
    raise ValueError(f"The demo {name} states no problem.")
