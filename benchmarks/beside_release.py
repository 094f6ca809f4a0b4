"""`reduce` and `model.solve` beside the first release and beside ``linear=True``, on one thread.

Each model is built and queried in a process of its own. Give case names to run only those.
"""

import json
import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import threadpoolctl
import ufl

import release
from harness import TIME_LIMIT, microseconds, report, timed

# isort: split
import advection_diffusion
import dolfinx_nlrom as nlrom
import shapes
from common import random_values
from demo_scripts import definition


def hole(stated):
    """The release finds no coercivity bound, so it is given one."""
    arguments = definition("hole")
    bound = 0.15 * ufl.min_value(1, arguments["parameters"][2] / 0.505)
    return arguments | dict(coercivity=bound, interpolation_tol=1e-8) if stated else arguments


# The definition, the tolerance, and the speed-ups that are aimed for.
CASES = {
    "advection-diffusion": (advection_diffusion.definition, 1e-6, dict(batch=5)),
    "thermal-2x2": (lambda: definition("thermal_block"), 1e-5, dict(batch=2)),
    "graetz": (
        lambda: definition("graetz_channel", cells=70) | {"outputs": None},
        1e-3,
        dict(batch=20),
    ),
    "graetz-output": (lambda: definition("graetz_channel", cells=70), 1e-3, dict(batch=20)),
    "turning-wind": (lambda: definition("turning_wind"), 1e-4, dict(batch=100, offline=8)),
    "elastic-block": (lambda: definition("elastic_block"), 1e-3, dict(batch=2, one=2, offline=4)),
    "random-field": (
        lambda: definition("random_field") | {"outputs": None},
        1e-3,
        dict(batch=2, one=2, offline=4),
    ),
    "hole": (lambda: hole("release" in sys.argv), 1e-4, dict(offline=5)),
    "fin": (shapes.fin, 1e-3, None),  # The release does not finish these two.
    "elastic-tee": (shapes.elastic_tee, 1e-3, None),
}


def limit(name):
    """The release's seconds for its offline stage. Its queries are wanted for the other cases."""
    return TIME_LIMIT if name == "hole" else 3 * TIME_LIMIT


def child(name, kind):
    warnings.simplefilter("ignore")
    define, rtol, _ = CASES[name]
    nlrom.reduce(nlrom.AffineProblem(**advection_diffusion.definition(10)), 1e-3).solve([-3])
    arguments = define()
    nlrom.AffineProblem(**arguments)  # Compiles the forms.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(limit(name))  # It ends the process, wherever that is.
    set_up, problem = timed(lambda: nlrom.AffineProblem(**arguments))
    seconds, model = timed(lambda: nlrom.reduce(problem, rtol, linear=kind != "default"))
    signal.alarm(0)
    found = dict(offline=set_up + seconds, model=str(model).splitlines()[0])

    values = random_values(model, 100_000)
    rows = [dict(zip(model.parameters, row)) for row in values[:100].tolist()]
    found["solve"] = timed(lambda: problem.solve(values[:3]))[0] / 3
    pace = timed(lambda: model.solve(values[:256]))[0] / 256
    batch = values[: int(np.clip(0.3 / pace, 256, len(values)))]
    found["batch"], found["one"] = microseconds(
        [(lambda: model.solve(batch), len(batch)), (lambda: [model.solve(r) for r in rows], 100)]
    )
    unseen = values[: int(5 / (1e-6 * found["batch"]))]
    bounds = model.solve(unseen).relative_error_bound
    found |= dict(unseen=len(unseen), over=100 * np.mean(bounds > rtol))
    if kind == "default":
        os.environ["OMP_NUM_THREADS"] = "2"

        def with_threads(count):
            with threadpoolctl.threadpool_limits(count):
                model.solve(large)

        large = np.resize(values, (int(0.1 / (1e-6 * found["batch"])), values.shape[1]))
        one, two = microseconds([(lambda n=n: with_threads(n), 1) for n in (1, 2)])
        found["threads"] = one / two
    print(json.dumps(found))


def measure(name, kind, commit=None):
    """What `child` finds. If the release runs out of time, that is a lower bound of "offline"."""
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if commit := release.COMMIT if kind == "release" else commit:
        variables |= release.environment(commit)
    done = subprocess.run(
        [sys.executable, __file__, "--child", name, kind],
        env=variables,
        stdout=subprocess.PIPE,
        timeout=900,
    )
    if kind == "release" and done.returncode == -signal.SIGALRM:
        return dict(offline=limit(name))
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def compare(name):
    _, rtol, targets = CASES[name]
    ours = measure(name, "default")
    print(f"{name}, rtol = {rtol:g}: {ours['model']}")
    report(f"% of {ours['unseen']} unseen parameters over rtol", ours["over"], at_most=0.1)
    report("offline, AffineProblem included, s", ours["offline"])
    report("  in full solves", ours["offline"] / ours["solve"])
    report("  queries until it has paid", ours["offline"] / (ours["solve"] - 1e-6 * ours["one"]))
    report("one query, us", ours["one"])
    report("a query in a batch, us", ours["batch"])
    report("  speed-up on two threads", ours["threads"], at_least=1.6)
    if "charts" in ours["model"] and name != "turning-wind":  # No one space serves the wind.
        linear = measure(name, "linear")
        for key in ("batch", "one"):
            report(f"time over that of linear=True, {key}", ours[key] / linear[key], at_most=1.1)
    if targets is None:
        return
    if "model" not in (theirs := measure(name, "release")):
        report("release, offline: more than, s", theirs["offline"])
        report("  speed-up: more than", theirs["offline"] / ours["offline"], targets.get("offline"))
        return
    print(f"  release, linear=True: {theirs['model']}, {theirs['over']:.2g} % over rtol")
    for key, unit in (("offline", "s"), ("one", "us"), ("batch", "us")):
        report(f"release, {key}, {unit}", theirs[key])
        report("  speed-up", theirs[key] / ours[key], at_least=targets.get(key))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or CASES:
            compare(name)
