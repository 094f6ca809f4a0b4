"""Makes the README's animation of the explorer: ``python scripts/animation.py``."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyvista
import ufl
from dolfinx import fem, mesh
from PIL import Image

import dolfinx_nlrom as nlrom

msh = mesh.create_unit_square(MPI.COMM_SELF, 100, 100)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
k, w = nlrom.Parameter(msh, "k", 0.1, 10), nlrom.Parameter(msh, "w", 0, 10)
kappa = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.06, k, 1)
walls = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
problem = nlrom.AffineProblem(
    (kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) + w * u.dx(0) * v) * ufl.dx,
    v * ufl.dx,
    [fem.dirichletbc(0.0, walls, V)],
    parameters=[k, w],
    outputs={"centre": nlrom.point_value(v, (0.5, 0.5)), "mean square": u * v * ufl.dx},
)

pyvista.OFF_SCREEN = True
explorer = nlrom.plot.explore(nlrom.reduce(problem, 1e-4), show=False)
explorer.plotter.show(auto_close=False)
# Once around the box, one slider at a time.
ramp, frames = np.linspace(0, 1, 9)[:-1], []
for start, end in zip(
    corners := np.array([(1, 0), (-1, 0), (-1, 10), (1, 10)]), np.roll(corners, -1, 0)
):
    for exponent, wind in start + np.outer(ramp, end - start):
        explorer.move({"k": 10**exponent, "w": wind})
        frames.append(
            Image.fromarray(explorer.plotter.screenshot()).resize((770, 434), Image.LANCZOS)
        )
palette = frames[12].quantize(128)
frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
path = Path(__file__).parents[1] / "docs" / "images" / "explorer.gif"
frames[0].save(path, save_all=True, append_images=frames[1:], duration=160, loop=0, optimize=True)
print(f"Wrote {path.name}, {path.stat().st_size / 1e3:.0f} kB")
