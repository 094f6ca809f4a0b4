"""Opens a model with ``--explore``, and drags its first slider, which has to be logarithmic.

It needs the plot extra and a display, and no FEniCSx. Run by test_explore.py, with the file.
"""

import re
import runpy
import sys

import numpy as np
import pyvista

import dolfinx_nlrom as nlrom

model, show = nlrom.load(sys.argv[1]), pyvista.Plotter.show
name, (low, high) = next(iter(model.parameters.items()))


def drag(plotter, **keywords):
    """Stands in for the user at the open window."""
    show(plotter, interactive_update=True, **keywords)
    slider, mouse = (
        getattr(plotter, "widgets", plotter).slider_widgets[0].GetRepresentation(),
        plotter.iren.interactor,
    )
    ends = (slider.GetPoint1Coordinate(), slider.GetPoint2Coordinate())
    (left, y), (right, _) = (end.GetComputedDisplayValue(plotter.renderers[0]) for end in ends)

    def act(event, place):
        mouse.SetEventInformation(round(left + place * (right - left)), y)
        getattr(mouse, event)()
        image = plotter.screenshot()
        texts = (a.input for a in plotter.renderers[2].actors.values() if hasattr(a, "input"))
        return slider.GetTitleText(), next(texts), image[:, 300:780].astype(int)

    seen = [act("LeftButtonPressEvent", slider.GetValue())]
    seen += [act("MouseMoveEvent", place) for place in (0.5, -0.05)]  # The button stays down.
    act("LeftButtonReleaseEvent", 0)
    for (_, numbers, image), (_, next_numbers, next_image) in zip(seen, seen[1:]):  # noqa: RUF007
        assert numbers != next_numbers and (abs(image - next_image).max(axis=2) > 8).mean() > 0.02
    assert abs(float(seen[1][0].partition("=")[2]) / np.sqrt(low * high) - 1) < 0.05
    start = {other: sum(ends) / 2 for other, ends in model.parameters.items()}
    for output, value in model.solve(start | {name: low}).outputs.items():
        assert np.isclose(float(re.search(rf"{output}\s+(\S+)", seen[2][1])[1]), value, 1e-5)
    print(type(plotter.render_window).__name__)
    plotter.close()


pyvista.Plotter.show = drag
sys.argv.append("--explore")
runpy.run_module("dolfinx_nlrom", run_name="__main__")
