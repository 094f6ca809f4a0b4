"""Find the conductivities of a heated plate from noisy temperature sensors.

    -div(k grad u) = 1  in the unit square,     u = 0  on its boundary,

with one conductivity on each quarter. The data come from the full-order problem. SciPy's least
squares finds the best fit with the model's gradients, and emcee then samples the posterior, with
all its walkers in one batch.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import emcee
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.optimize import least_squares

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=100, help="along each side")
parser.add_argument("--noise", type=float, default=2e-3, help="its standard deviation")
parser.add_argument("--steps", type=int, default=3000, help="of each of 64 walkers")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say, comm = PETSc.Sys.Print, MPI.COMM_WORLD

# The plate, and a grid of 36 sensors. An array of points is one output, and costs next to nothing.
msh = mesh.create_unit_square(comm, options.cells, options.cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
k = [nlrom.Parameter(msh, f"k{i}", 0.1, 1.0) for i in range(4)]
lower, upper = (ufl.conditional(x[0] < 0.5, left, right) for left, right in (k[:2], k[2:]))
kappa = ufl.conditional(x[1] < 0.5, lower, upper)
walls = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
points = np.stack(np.meshgrid(*[np.linspace(0.13, 0.87, 6)] * 2), axis=-1).reshape(-1, 2)

problem = nlrom.AffineProblem(
    kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    [fem.dirichletbc(0.0, walls, V)],
    parameters=k,
    outputs={"sensors": nlrom.point_value(v, points), "mean square": u * v * ufl.dx},
)
model = nlrom.reduce(problem, rtol=1e-5)
options.output.mkdir(parents=True, exist_ok=True)
model.save(options.output / "inverse_problem.nlrom")
say(model)

# The measurement: the true field at the sensors, read by DOLFINx on whichever rank has them.
truth, rng = np.array([0.2, 0.7, 0.45, 0.3]), np.random.default_rng(0)
field, places = problem.solve(truth), np.pad(points, [(0, 0), (0, 1)])
near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), places)
cells = geometry.compute_colliding_cells(msh, near, places)
own = {j: field.eval(p, cells.links(j)[:1])[0] for j, p in enumerate(places) if len(cells.links(j))}
readings = {j: value for theirs in comm.allgather(own) for j, value in theirs.items()}
data = np.array([readings[j] for j in range(len(points))]) + rng.normal(
    0, options.noise, len(points)
)

# The best fit. The gradient of an array of sensors is the Jacobian.
fit = least_squares(
    lambda values: model.solve(values).outputs["sensors"] - data,
    np.full(4, 0.5),
    lambda values: model.solve(values).output_gradients["sensors"],
    bounds=(0.1, 1.0),
)
say(f"True conductivities {truth}, and the best fit {fit.x.round(3)}")


def log_posterior(walkers):
    """For a uniform prior on the box, and independent normal noise."""
    inside = np.clip(walkers, 0.1, 1.0)
    misfit = (model.solve(inside).outputs["sensors"] - data) / options.noise
    return np.where((inside == walkers).all(axis=1), -0.5 * np.sum(misfit**2, axis=1), -np.inf)


sampler = emcee.EnsembleSampler(64, 4, log_posterior, vectorize=True)
walkers = np.clip(fit.x, 0.11, 0.99) + rng.uniform(-1e-3, 1e-3, (64, 4))
start = time.perf_counter()
seed = np.random.MT19937(0).state  # So that every rank walks alike.
sampler.run_mcmc(emcee.State(walkers, random_state=seed), options.steps)
say(f"{64 * options.steps} evaluations in {time.perf_counter() - start:.1f} s")
chain = sampler.get_chain(discard=options.steps // 5, thin=5, flat=True)
say(f"Posterior mean {chain.mean(axis=0).round(3)}, and deviation {chain.std(axis=0).round(3)}")

# The posterior is that of the full-order problem if the model's error is far below the noise.
worst = model.solve(chain).output_bounds["sensors"].max()
say(f"Over the chain, no reading is off by more than {worst / options.noise:.1e} of the noise")

if comm.rank == 0:
    figure = Figure(figsize=(7, 7), layout="constrained")
    for (i, j), axes in np.ndenumerate(figure.subplots(4, 4, sharex="col")):
        axes.set(visible=j <= i, xlabel=f"k{j}" * (i == 3), ylabel=f"k{i}" * (j == 0 < i))
        axes.locator_params(nbins=3)
        if i == j:
            axes.hist(chain[:, i], 40)
            axes.axvline(truth[i], color="tab:red")
            axes.set_yticks([])
        elif j < i:
            axes.hist2d(chain[:, j], chain[:, i], 40, cmap="Blues")
            axes.plot(truth[j], truth[i], "+", color="tab:red", markersize=12)
    figure.suptitle("The posterior, with the true values in red")
    figure.savefig(options.output / "inverse_problem.png", dpi=110)
    say(f"Wrote {options.output / 'inverse_problem.png'}")
say(
    f"Play with the model: python -m dolfinx_nlrom {options.output}/inverse_problem.nlrom --explore"
)
