"""How long a new process takes to import the package, load a model and answer."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import median_time, report

# isort: split
import dolfinx_nlrom as nlrom
from demo_scripts import definition


def main(python=sys.executable):
    """``python`` may be that of an environment without FEniCSx."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nlrom"
        nlrom.reduce(nlrom.AffineProblem(**definition("thermal_block")), 1e-5).save(path)
        code = f"import dolfinx_nlrom as n, os; n.load({str(path)!r}).solve([0.5] * 4); os._exit(0)"

        def run():
            subprocess.run([python, "-c", code], check=True, cwd=folder)

        run()  # Fills Numba's cache.
        print("The 2 x 2 thermal block from its file")
        report("a new Python, import, load and first answer, s", median_time(run, 9)[0], at_most=1)


if __name__ == "__main__":
    main(*sys.argv[1:])
