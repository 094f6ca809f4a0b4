# Every target sets up what it needs in .venv, or in .venv-complex for DOLFINx's complex build.
# `make PYTHON=/path/to/python ...` picks the Python.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
READY := .venv/ready
COMPLEX := .venv-complex/bin
ONE_THREAD := env OPENBLAS_NUM_THREADS=1
TWO_RANKS := env OPENBLAS_NUM_THREADS=1 MPIEXEC_TIMEOUT=7200 mpiexec -n 2

.PHONY: setup setup-complex demo test test-real test-complex test-slow lint soak paper bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt scripts/setup.sh scripts/system-packages.sh
	PYTHON="$(PYTHON)" bash scripts/setup.sh
	touch $@

setup-complex: .venv-complex/ready

.venv-complex/ready: $(READY) scripts/setup-complex.sh
	bash scripts/setup-complex.sh
	touch $@

demo: $(READY)
	$(BIN)/python demos/thermal_block.py
	$(BIN)/python demos/paper/advection_diffusion.py

test: test-real test-complex

test-real: $(READY)
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"
	$(TWO_RANKS) $(BIN)/python -m pytest -q -p no:cacheprovider -m "not slow"

test-complex: setup-complex
	$(ONE_THREAD) $(COMPLEX)/python -m pytest -q -m "not slow"
	$(TWO_RANKS) $(COMPLEX)/python -m pytest -q -p no:cacheprovider -m "not slow"

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

soak: export PYTHONPATH = tests
soak: setup-complex
	$(BIN)/python -m soak.campaign 0 300
	$(TWO_RANKS) $(BIN)/python -m soak.campaign 260 80
	$(BIN)/python -m soak.campaign 0 60 --indefinite
	$(TWO_RANKS) $(BIN)/python -m soak.campaign 50 20 --indefinite
	$(COMPLEX)/python -m soak.campaign 0 60 --indefinite
	$(TWO_RANKS) $(COMPLEX)/python -m soak.campaign 50 20 --indefinite

paper: $(READY)
	$(BIN)/python demos/paper/advection_figures.py
	$(BIN)/python demos/paper/plate_figures.py

bench: setup-complex
	$(BIN)/python -m pip install -q -c constraints.txt pymor
	for name in beside_release scaling outputs beside_pymor not_coercive start_up accuracy; do \
	    $(ONE_THREAD) $(BIN)/python benchmarks/$$name.py || exit 1; \
	done
	$(ONE_THREAD) $(COMPLEX)/python benchmarks/not_coercive.py
	$(BIN)/python benchmarks/paper_stages.py
	$(BIN)/python benchmarks/plate.py
