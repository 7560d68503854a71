PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-cluster test-lowest test-slow test-torch lint bench

demo: $(VENV)/.installed
	$(BIN)/netqdsg demo

# Where PYTHONDONTWRITEBYTECODE is set, each process that a test starts would compile the package again.
test: $(VENV)/.installed-test
	$(BIN)/python -m compileall -q netqdsg
	$(BIN)/pytest -q -n 2

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 -m slow

test-cluster: $(VENV)/.installed-test $(VENV)/.installed-ray
	$(BIN)/pytest -q -m cluster tests/cluster

test-torch: $(VENV)/.installed-test $(VENV)/.installed-test-torch
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 tests/training

# The demo and a few tables, with the oldest version that pyproject.toml allows of each dependency.
test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/python tests/lowest/check_lowest.py

.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tests/lowest/pins.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt --editable .
	touch $@

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-test $(VENV)/.installed-test-torch .venv-peers/.installed
	$(BIN)/python -m benchmarks $(ONLY)

# The peers get an environment of their own, so that nothing of theirs touches the project's.
.venv-peers/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "netqdsg needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
