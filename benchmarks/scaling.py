"""3-D elasticity of two materials, from 100,000 to 1,000,000 dofs, on 2 ranks.

The larger is run on the first release too, or on another commit:

python benchmarks/scaling.py [COMMIT]
"""

import json
import sys
import tempfile

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import release
from harness import in_ranks, microseconds, peak_gigabytes, report, timed

# isort: split
import dolfinx_nlrom as nlrom
from common import boundary_measure, condition, elasticity, random_values

RTOL = 1e-3
MEMORY = "peak memory summed over the ranks, GB"
ONLINE = "a query in a batch, us"


def definition(cells):
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    owned = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    outer = (mesh.compute_midpoints(msh, 3, owned)[:, 0] > 0.5).astype(np.int32)
    dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 3, owned, outer))
    end = boundary_measure(msh, lambda x: np.isclose(x[0], 1))(0)
    modulus = nlrom.Parameter(msh, "modulus", 0.2, 5)
    pull = nlrom.Parameter(msh, "pull", -1, 1)
    return dict(
        a=[elasticity(u, v, 0.3) * dx(0), (modulus, elasticity(u, v, 0.3) * dx(1))],
        L=[-v[2] * end, (pull, v[0] * end)],
        bcs=[condition(V, [0, 0, 0], lambda x: np.isclose(x[0], 0))],
        parameters=[modulus, pull],
    )


def child(cells, path):
    arguments, comm = definition(cells), MPI.COMM_WORLD
    set_up, problem = timed(lambda: nlrom.AffineProblem(**arguments))
    reducing, model = timed(lambda: nlrom.reduce(problem, RTOL))
    memory = comm.allreduce(peak_gigabytes())
    values = random_values(model, 100_000)
    solution = model.solve(values)
    model.save(path, basis=False)
    full, check = timed(lambda: nlrom.validate(problem, model, values[:1]))  # One full solve.
    assert solution.certified.all() and check.effectivity[0] >= 1
    found = {
        "free dofs": 3 * cells * (cells + 1) ** 2,
        "AffineProblem, s": set_up,
        "reduce, s": reducing,
        "offline, s": set_up + reducing,
        "  in full solves": (set_up + reducing) / full,
        MEMORY: memory,
        "latent dimension": model.latent_dim,
        "lifting dimension": model.lifting_dim,
        "largest relative bound": solution.relative_error_bound.max(),
        ONLINE: microseconds([(lambda: model.solve(values), len(values))])[0],
    }
    if comm.rank == 0:
        print(json.dumps(found))


def main(folder, commit=release.COMMIT):
    in_ranks(2, __file__, "--child", 4, f"{folder}/4.nlrom")  # Fills the caches of FFCx and Numba.
    runs, models = [], []
    for cells in (32, 70):
        print(f"Elastic cube, {cells}^3 x 6 tetrahedra, rtol = {RTOL:g}")
        runs.append(in_ranks(2, __file__, "--child", cells, f"{folder}/{cells}.nlrom"))
        models.append(nlrom.load(f"{folder}/{cells}.nlrom"))
        for label, value in runs[-1].items():
            report(label, value)
    print("From the smaller to the larger")
    for label, most in (("free dofs", None), ("offline, s", 15), (MEMORY, 11)):
        report(f"ratio of: {label}", runs[1][label] / runs[0][label], at_most=most)
    report(MEMORY, runs[1][MEMORY], at_most=12)
    values = random_values(models[0], 100_000)
    online = microseconds([(lambda m=model: m.solve(values), len(values)) for model in models])
    report("online, smaller, us a query", online[0])
    report("online, larger, us a query", online[1])

    print(f"The larger on {commit}")
    variables = release.environment(commit)
    for cells in (4, 70):
        theirs = in_ranks(2, __file__, "--child", cells, f"{folder}/old", variables=variables)
    speed_up = 1.5 if commit == release.COMMIT else 1
    for label, least in (("offline, s", speed_up), (MEMORY, 1), (ONLINE, None)):
        report(label, theirs[label])
        report("  over ours", theirs[label] / runs[1][label], at_least=least)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(int(sys.argv[2]), sys.argv[3])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(scratch, *sys.argv[1:])
