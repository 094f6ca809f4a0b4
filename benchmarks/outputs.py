"""What sensors add to `reduce`, and the explorer's time for a new field beside that for drawing."""

import statistics

import numpy as np
import pyvista
import ufl

from harness import microseconds, report, timed

# isort: split
import dolfinx_nlrom as nlrom
from common import random_values
from demo_scripts import definition
from dolfinx_nlrom.models.model import field_weights_of

arguments = definition("thermal_block")
v, u = arguments["a"][0][1].arguments()
points = np.random.default_rng(0).random((200, 2))
OUTPUTS = {
    "no output": None,
    "200 sensors": {"sensors": nlrom.point_value(v, points)},
    "one probe": {"probe": nlrom.point_value(v, points[0])},
    "the mean square": {"square": u * v * ufl.dx},
}

times, models = {name: [] for name in OUTPUTS}, {}
for _ in range(8):  # Interleaved, with a new problem each time. The first round fills the caches.
    for name, outputs in OUTPUTS.items():
        set_up, problem = timed(lambda o=outputs: nlrom.AffineProblem(**arguments, outputs=o))
        seconds, models[name] = timed(lambda p=problem: nlrom.reduce(p, 1e-5))
        times[name].append((set_up, seconds))
medians = {name: np.median(runs[1:], axis=0) for name, runs in times.items()}
values = random_values(models["no output"], 20_000)
rows = [dict(zip(models["no output"].parameters, row)) for row in values[:200].tolist()]
for name, model in models.items():
    print(f"The 2 x 2 thermal block with {name}")
    report("AffineProblem, s", medians[name][0])
    report("reduce, s", medians[name][1])
    added = 100 * (medians[name][1] / medians["no output"][1] - 1)
    report("  % more than with no output", added, at_most=25 if "sensors" in name else None)
    batch, one = microseconds(
        [
            (lambda m=model: m.solve(values), len(values)),
            (lambda m=model: [*map(m.solve, rows)], 200),
        ]
    )
    report("a query in a batch, us", batch)
    report("one query, us", one)

print("The explorer on that block, off screen")
pyvista.OFF_SCREEN, model = True, models["200 sensors"]
explorer = nlrom.plot.explore(model, show=False)
explorer.plotter.show(auto_close=False)
computing, drawing = [], []
for row in rows[:40]:
    computing.append(
        timed(lambda r=row: explorer._scene.show(field_weights_of(model, model.solve(r))[0]))[0]
    )
    drawing.append(timed(explorer.plotter.render)[0])
report("drawing a field, ms", 1e3 * statistics.median(drawing))
report(
    "computing it, ms",
    1e3 * statistics.median(computing),
    at_most=round(1e3 * statistics.median(drawing), 1),
)
