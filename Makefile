# Every target sets up what it needs in .venv. `make PYTHON=/path/to/python ...` picks the Python.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
READY := .venv/ready

.PHONY: setup demo test lint soak paper bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt scripts/setup.sh scripts/system-packages.sh
	PYTHON="$(PYTHON)" bash scripts/setup.sh
	touch $@

demo: $(READY)
	$(BIN)/python demos/thermal_block.py
	$(BIN)/python demos/paper/advection_diffusion.py

test: $(READY)
	env OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile
	env MPIEXEC_TIMEOUT=600 OPENBLAS_NUM_THREADS=1 mpiexec -n 2 $(BIN)/python -m pytest -q -p no:cacheprovider

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

soak: $(READY)
	env PYTHONPATH=tests $(BIN)/python -m soak.campaign 0 300
	env PYTHONPATH=tests MPIEXEC_TIMEOUT=7200 mpiexec -n 2 $(BIN)/python -m soak.campaign 260 80

paper: $(READY)
	$(BIN)/python demos/paper/advection_figures.py
	$(BIN)/python demos/paper/plate_figures.py

bench: $(READY)
	$(BIN)/python -m pip install -q -c constraints.txt pymor
	for name in beside_release scaling outputs beside_pymor start_up accuracy; do \
	    env OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/$$name.py || exit 1; \
	done
	$(BIN)/python benchmarks/paper_stages.py
	$(BIN)/python benchmarks/plate.py
