# TORCH is what pip is given to install torch, such as TORCH=torch==2.13.0, or for a small CPU build
# TORCH="torch --index-url https://download.pytorch.org/whl/cpu".
TORCH ?= torch
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/installed
	$(BIN)/glopss demo

test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(VENV)/has-torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile $(TORCH)
	touch $@

$(VENV)/installed: pyproject.toml $(VENV)/has-torch
	$(BIN)/pip install --no-compile -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml $(VENV)/has-torch
	$(BIN)/pip install --no-compile -e '.[dev]'
	touch $@ $(VENV)/installed
