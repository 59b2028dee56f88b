# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# Few of the installed modules are ever imported; those are compiled once, on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: sample test lint

sample: .venv/runs
	$(BIN)/python sample.py $(ARGS)

test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/develops: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[surrogate,umbridge,dev]"
	touch $@ .venv/runs
