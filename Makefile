PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

CASES ?= not slow
# One thread for each worker: several torch processes with more spin against each other.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile -m "$(CASES)"

.PHONY: demo test test-all lint docs

demo: $(VENV)/.installed
	$(BIN)/torchqmm demo --output results/demo --overwrite

test: lint
	$(PYTEST)
	if $(BIN)/pip show --quiet triton; then $(PYTEST) tests/device/test_*.py; fi

test-all: CASES =
test-all: test

docs: $(VENV)/.installed-test
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/.installed
