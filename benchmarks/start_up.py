"""How long a new process takes to import the package, load a model and answer."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import median_time, report

# isort: split
import dolfinx_nlrom as nlrom
from demo_scripts import definition
from large_models import with_charts


def main(python=sys.executable):
    """``python`` may be that of an environment without FEniCSx."""
    problem = nlrom.AffineProblem(**definition("thermal_block"))
    blocks = nlrom.project(problem, nlrom.residual_basis(problem, 1e-6))
    models = {
        "The 2 x 2 thermal block": nlrom.reduce(problem, 1e-5),
        "The same with 4,096 charts": with_charts(nlrom.train(blocks, 18, chart_rtol=1e-4), 4096),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nlrom"
        code = f"import dolfinx_nlrom as n, os; n.load({str(path)!r}).solve([0.5] * 4); os._exit(0)"

        def run():
            subprocess.run([python, "-c", code], check=True, cwd=folder)

        for name, model in models.items():
            model.save(path)
            run()  # Fills Numba's cache.
            print(f"{name}, from a file of {path.stat().st_size / 1e6:.0f} MB")
            seconds = median_time(run, 9)[0]
            report("a new Python, import, load and first answer, s", seconds, at_most=1)


if __name__ == "__main__":
    main(*sys.argv[1:])
