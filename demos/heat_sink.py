"""A 3-D heat sink in SI units: a duty cycle, and a PI controller closed around the reduced model.

    rho c dT/dt - div(k grad T) = 0,     k dT/dn = power / area on the chip,
                                         k dT/dn = h (air - T) on the fins.

T is in degrees Celsius, and starts at 20. The conductivity k and the film coefficient h are
parameters. The chip's power and the air's rise above 20 are inputs.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io import gmsh as gmsh_io
from petsc4py import PETSc
from scipy import signal

import dolfinx_nlrom as nlrom

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cell-size", type=float, default=0.0012, help="in metres")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
say = PETSc.Sys.Print  # Prints on rank 0.

# A base of 40 x 40 x 4 mm with five fins, and a chip of 12 x 12 mm below it.
HALF, CHIP, ROOM = 0.02, 0.006, 20.0
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    occ = gmsh.model.occ
    fins = [
        (3, occ.addBox(x, -HALF, 0, 0.002, 2 * HALF, 0.025)) for x in np.linspace(-HALF, 0.018, 5)
    ]
    body, _ = occ.fuse([(3, occ.addBox(-HALF, -HALF, 0, 2 * HALF, 2 * HALF, 0.004))], fins)
    occ.fragment(body, [(2, occ.addRectangle(-CHIP, -CHIP, 0, 2 * CHIP, 2 * CHIP))])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.cell_size)
    gmsh.model.mesh.generate(3)
msh = gmsh_io.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0).mesh
gmsh.finalize()

facets = np.sort(mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True)))
x, y, z = mesh.compute_midpoints(msh, 2, facets).T
tags = np.where(z > 1e-9, 2, np.maximum(abs(x), abs(y)) < CHIP).astype(np.int32)
ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, facets, tags))
chip, cooled, area = ds(1), ds(2), (2 * CHIP) ** 2

V = fem.functionspace(msh, ("Lagrange", 1))
T, v, initial = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
initial.x.array[:] = ROOM
k, h = nlrom.Parameter(msh, "k", 100, 400), nlrom.Parameter(msh, "h", 20, 200)
power, air = nlrom.Input(msh, "power"), nlrom.Input(msh, "air")
DT = 1.0
problem = nlrom.TransientProblem(
    2.43e6 * T * v * ufl.dx,
    k * ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx + h * T * v * cooled,
    power / area * v * chip + h * (ROOM + air) * v * cooled,
    parameters=[k, h],
    inputs=[power, air],
    times=DT * np.arange(121),
    initial=initial,
    outputs={"chip": (1 / area, v * chip), "tip": nlrom.point_value(v, (0, 0, 0.0245))},
)
start = time.perf_counter()
model = nlrom.reduce(problem, rtol=1e-4)
say(problem, model, f"reduce took {time.perf_counter() - start:.0f} s", sep="\n")

# A duty cycle of 40 W for 20 s in each minute. It runs five times as long as `times`.
design, t = {"k": 200, "h": 60}, DT * np.arange(601)
duty = {"power": 40 * (t % 60 < 20), "air": 0}
start = time.perf_counter()
cycle = model.solve(design, duty)
seconds, peak = time.perf_counter() - start, cycle.outputs["chip"].argmax()
say(
    f"Duty cycle, in {1e3 * seconds:.0f} ms: the chip peaks at {cycle.outputs['chip'][peak]:.3f} "
    f"+- {cycle.output_bounds['chip'][peak]:.1e} C, at t = {t[peak]:g} s"
)
slopes = cycle.output_gradients["chip"][peak]
say(f"That changes by {slopes[0]:.4f} for a unit of k, and by {slopes[1]:.4f} for one of h")
nlrom.plot.outputs(cycle, options.output / "heat_sink_duty.png")
nlrom.plot.series(model, cycle, options.output / "heat_sink" / "duty.pvd", every=20)

# A PI controller throttles the chip to hold it at 60 C, while the air warms by 10 K at t = 300 s.
# The plant is the state space in steps of implicit Euler. Its output is the rise above ROOM.
plant = model.state_space(design, outputs=["chip"])
A, B, C, D, _ = signal.cont2discrete((plant.A, plant.B, plant.C, plant.D), DT, "backward_diff")
state, integral, reading = np.zeros(len(A)), 0.0, ROOM
inputs = np.column_stack([np.zeros(len(t)), 10.0 * (t > 300)])
for now in inputs[1:]:
    error = 60 - reading
    wanted = 1.5 * error + 0.08 * integral
    now[0] = np.clip(wanted, 0, 60)
    integral += DT * error * (now[0] == wanted)  # No wind-up.
    reading, state = ROOM + (C @ state + D @ now)[0], A @ state + B @ now

# The signal that the controller chose is one more input, so it gets a bound like any other.
closed = model.solve(design, {"power": inputs[:, 0], "air": inputs[:, 1]})
say(
    f"Controlled: the chip ends at {closed.outputs['chip'][-1]:.3f} +- "
    f"{closed.output_bounds['chip'][-1]:.1e} C on {inputs[-1, 0]:.2f} W. The controller read "
    f"{reading:.3f} C"
)
nlrom.plot.outputs(closed, options.output / "heat_sink_control.png")
model.save(options.output / "heat_sink.nlrom")  # python -m dolfinx_nlrom FILE --explore
