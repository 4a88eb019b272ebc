PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/installed-test
	$(BIN)/jaxctrl demo

# One BLAS thread for each worker, or the workers fight over the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8

test: ONLY := and not slow
test test-all: $(VENV)/installed-test
	$(PYTEST) --dist worksteal -m "optimized $(ONLY)"
	$(PYTEST) --dist loadfile -m "not optimized $(ONLY)"

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/installed-benchmark
	$(BIN)/python experiments/benchmarks/expm.py
	$(BIN)/python experiments/benchmarks/energy.py
	$(BIN)/python experiments/benchmarks/horizon.py
	$(BIN)/python experiments/benchmarks/semilinear.py
	$(BIN)/python experiments/benchmarks/controllability.py
	$(BIN)/python experiments/benchmarks/networks.py
	$(BIN)/python experiments/benchmarks/sweep.py

# Installs the package with one of its extras.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
