PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# The install compiles no bytecode, so each module must keep its own: a process that compiles JAX anew starts slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run paper models test test-slow test-gpu fuzz lint

run: .venv/installed
	$(BIN)/sbto train maze

paper: .venv/installed .venv/installed-locomotion
	$(BIN)/sbto paper

models: .venv/installed-models

test: .venv/installed-dev .venv/installed-locomotion .venv/installed-models
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m 'not slow'

test-slow: .venv/installed-dev .venv/installed-locomotion .venv/installed-models
	XLA_FLAGS= $(BIN)/pytest --numprocesses 2 --dist loadgroup -m slow

test-gpu: .venv/installed .venv/installed-locomotion
	$(BIN)/python -m tests.gpu_paths

fuzz: .venv/installed-dev
	$(BIN)/python -m tests.lanes.fuzz

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, once. This takes a few minutes."
	$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, once. This takes a few minutes."
	$(INSTALL) '.[dev]'
	@touch $@ .venv/installed

# The robots' models are read as data, and one of dm_control's dependencies has no wheel from Python 3.13 on.
.venv/installed-locomotion: constraints.txt | .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --constraint $< dm_control
	@touch $@

.venv/installed-models: examples/models.txt | .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --requirement $<
	@touch $@
