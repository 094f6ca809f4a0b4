"""Training the piecewise linear model.

The parameter box is cut into cells. Each cell gets a chart: a small space inside the basis, which
serves that cell alone. A chart is the paper's manifold with the linear features ``h(c) = c``.

    partition.py    Which cells to cut, and the training and checking of their charts. Start here.
    cell_system.py  One reduced system at the samples of a cell, and the bounds allowed there.
    cell_pod.py     The POD of the solutions in a cell, and how many of its modes are needed.
    sweeps.py       Algorithm 1 applied to that POD, which lowers the residual at the same size.
    chart_tree.py   The finished charts with their cells, and the model that they make.
"""
