PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet

.PHONY: demo test test-slow test-all lint docs notebooks papers studies bench install

demo: $(VENV)/installed
	$(BIN)/jaxctrl demo

# One BLAS thread for each worker, or the workers fight over the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8

test: ONLY := and not slow
test-slow: ONLY := and slow
test test-slow test-all: $(VENV)/installed-test
	$(PYTEST) --dist worksteal -m "optimized $(ONLY)"
	$(PYTEST) --dist loadfile -m "not optimized $(ONLY)"

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/installed-docs
	$(BIN)/python docs/reference.py build/api

notebooks: $(VENV)/installed-notebooks
	$(BIN)/python notebooks/execute.py

papers: $(VENV)/installed
	$(BIN)/python experiments/reproduce_papers.py

studies: $(VENV)/installed
	$(BIN)/python experiments/actuator_placement.py
	$(BIN)/python experiments/contraction_rates.py
	$(BIN)/python experiments/spring_design.py

bench: $(VENV)/installed-benchmark
	$(BIN)/python experiments/benchmarks/run.py

# Each target installs what it needs. This one does so at once for all but the benchmarks.
install: | $(BIN)/python
	$(INSTALL) --editable ".[test,lint,docs,notebooks]"
	touch $(addprefix $(VENV)/,installed $(addprefix installed-,test lint docs notebooks))

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
