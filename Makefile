# Every target sets up what it needs in .venv, or in .venv-complex for DOLFINx's complex build.
# `make PYTHON=/path/to/python ...` picks the Python.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
# Packages are installed without bytecode, and each module is compiled when it is first imported.
unexport PYTHONDONTWRITEBYTECODE
BIN := .venv/bin
READY := .venv/ready
COMPLEX := .venv-complex/bin
ONE_THREAD := env OPENBLAS_NUM_THREADS=1
TIMEOUT := 600
TWO_RANKS = $(ONE_THREAD) MPIEXEC_TIMEOUT=$(TIMEOUT) mpiexec -n 2

.PHONY: setup setup-complex demo test test-real test-complex test-promises test-slow lint soak paper bench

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

# On two ranks, the quick suite has the files that test what ranks do together.
PARALLEL := tests/storage/test_files.py tests/test_progress.py $(addprefix tests/offline/, \
    discrete/test_parallel.py discrete/test_points.py solvers/test_solvers.py spaces/test_bases.py \
    stability/inf_sup/test_inf_sup.py problems/test_transients.py discrete/test_matrix.py \
    affine/test_large_forms.py solvers/test_block_multigrid.py spaces/growth/test_new_vectors.py)

test-real: $(READY)
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"
	$(TWO_RANKS) $(BIN)/python -m pytest -q -p no:cacheprovider -m "not slow" $(PARALLEL)

test-complex: setup-complex
	$(ONE_THREAD) $(COMPLEX)/python -m pytest -q -n 2 -m "not slow"
	$(TWO_RANKS) $(COMPLEX)/python -m pytest -q -p no:cacheprovider -m "not slow"

# The slow tests of the promises: no false bound, the same answers on any ranks, a manual that runs,
# advice that is true, and right answers from a cache, a curved cell and a picture.
PROMISES := $(addprefix tests/, \
    test_soak.py test_ranks.py test_manual.py plot/test_high_degree_fields.py \
    offline/stability/test_advice.py offline/spaces/test_tolerance.py \
    offline/discrete/test_curved_cells.py kernels/test_kernel_cache.py kernels/test_other_width.py)
PARALLEL_PROMISES := $(addprefix tests/offline/, \
    affine/test_units.py discrete/test_materials.py discrete/test_data_as_expressions.py) \
    tests/test_soak.py::test_coupled_fields_have_the_same_answers_in_other_units

test-promises: setup-complex
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 -m slow $(PROMISES)
	$(TWO_RANKS) $(BIN)/python -m pytest -q -p no:cacheprovider $(PARALLEL_PROMISES)
	$(ONE_THREAD) $(COMPLEX)/python -m pytest -q -m slow -k random_problems

test-slow: setup-complex
	$(ONE_THREAD) $(BIN)/python -m pytest -q -m slow
	$(ONE_THREAD) $(COMPLEX)/python -m pytest -q -m slow
	$(TWO_RANKS) $(BIN)/python -m pytest -q -p no:cacheprovider

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

soak test-slow: TIMEOUT := 7200
soak: export PYTHONPATH = tests
soak: setup-complex
	$(BIN)/python -m soak.campaign 0 300
	$(TWO_RANKS) $(BIN)/python -m soak.campaign 260 80
	$(BIN)/python -m soak.campaign 0 60 --indefinite
	$(TWO_RANKS) $(BIN)/python -m soak.campaign 50 20 --indefinite
	$(BIN)/python -m soak.campaign 0 100 --transient
	$(TWO_RANKS) $(BIN)/python -m soak.campaign 90 25 --transient
	$(BIN)/python -m soak.campaign 0 200 --rescaled
	$(TWO_RANKS) $(BIN)/python -m soak.campaign 0 200 --rescaled
	$(COMPLEX)/python -m soak.campaign 0 30 --rescaled
	$(COMPLEX)/python -m soak.campaign 0 60 --indefinite
	$(TWO_RANKS) $(COMPLEX)/python -m soak.campaign 50 20 --indefinite

paper: $(READY)
	$(BIN)/python demos/paper/advection_figures.py
	$(BIN)/python demos/paper/plate_figures.py

bench: setup-complex
	$(BIN)/python -m pip install -q -c constraints.txt pymor
	for name in beside_release scaling outputs beside_pymor not_coercive transient signals start_up \
	    accuracy sparse_product cholesky rational_krylov real_sizes; do \
	    $(ONE_THREAD) $(BIN)/python benchmarks/$$name.py || exit 1; \
	done
	$(ONE_THREAD) $(COMPLEX)/python benchmarks/not_coercive.py
	$(BIN)/python benchmarks/paper_stages.py
	$(BIN)/python benchmarks/plate.py
