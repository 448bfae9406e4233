# Each target installs what it needs into $(VENV). PINS adds requirements, such as jax==0.7.2.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
FRESH ?= --fresh
BIN := $(VENV)/bin

.PHONY: demo test test-all lint notebooks benchmarks figures

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto -m "not exhaustive"

test-all: $(VENV)/.test-all
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter-execute notebooks/*.ipynb

# Installs the peers and the CUTEst problems. docs/benchmarks.md lists the commands.
benchmarks: $(VENV)/.benchmarks

# Measures again, and rewrites the manual's plots and the notebooks' outputs. It takes over an
# hour. With FRESH= it reuses the rows that earlier runs have saved.
figures: $(VENV)/.benchmarks $(VENV)/.notebooks
	$(BIN)/python -m benchmarks.suites.cutest --figures docs/figures $(FRESH)
	$(BIN)/python -m benchmarks.papers.spectral --figures docs/figures $(FRESH)
	$(BIN)/python -m benchmarks.papers.memoryless --figures docs/figures $(FRESH)
	$(BIN)/python -m docs.build_figures
	$(BIN)/python -m docs.build_notebooks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
