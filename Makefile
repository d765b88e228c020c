# TORCH is what pip is given to install torch, such as TORCH=torch==2.13.0, or for a small CPU build
# TORCH="torch --index-url https://download.pytorch.org/whl/cpu".
TORCH ?= torch
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo dev test test-gpu lint docs fuzz test-lowest

demo: $(VENV)/installed
	$(BIN)/glopss demo

# The peers and the tools of `lint` and `docs`. After this, `make test` skips no study.
dev: $(VENV)/installed-dev

test: $(VENV)/installed-test
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST)

# The tests that use a device, and then a table of each solver's time.
test-gpu: $(VENV)/installed-test
	@$(BIN)/python -c 'import sys, torch; torch.cuda.is_available() or sys.exit("make test-gpu: torch finds no CUDA GPU on this machine")'
	$(BIN)/pytest -q -k "cuda or triton" tests; status=$$?; \
	$(BIN)/python -m experiments solvers --device cuda && exit $$status

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

fuzz: $(VENV)/installed-test
	$(BIN)/pip install atheris
	mkdir -p build/fuzz
	$(BIN)/python tests/io/fuzz.py build/fuzz -max_total_time=600 -timeout=20 -artifact_prefix=build/

# The tests, with each direct dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv build/lowest
	sed -nE 's/^ *"([A-Za-z0-9_-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > build/lowest.txt
	build/lowest/bin/pip install --no-compile -c build/lowest.txt -e '.[test]'
	OMP_NUM_THREADS=1 build/lowest/bin/$(PYTEST)

$(VENV)/has-torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile $(TORCH)
	touch $@

$(VENV)/installed: pyproject.toml $(VENV)/has-torch
	$(BIN)/pip install --no-compile -e .
	touch $@

$(VENV)/installed-test: pyproject.toml $(VENV)/has-torch
	$(BIN)/pip install --no-compile -e '.[test]'
	touch $@ $(VENV)/installed

$(VENV)/installed-dev: pyproject.toml $(VENV)/has-torch
	$(BIN)/pip install --no-compile -e '.[dev]'
	touch $@ $(VENV)/installed-test $(VENV)/installed
