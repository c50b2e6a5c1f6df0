PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

CASES ?= -m "not slow"
# One thread for each process: several torch processes with more spin against each other.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q $(CASES)
# Few of the dependencies' modules are ever imported, so each is compiled at its first import.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = $(BIN)/pip install --quiet --no-compile --editable

.PHONY: demo install-test test test-all test-cpu test-device lint docs

demo: $(VENV)/.installed
	$(BIN)/torchqmm demo --output results/demo --overwrite

install-test: $(VENV)/.installed-test

# The three parts run side by side, so that no core waits for the end of one of them.
test: install-test
	$(MAKE) --jobs 3 --keep-going lint test-device test-cpu CASES='$(CASES)'

test-all: CASES = --whole-reports --hypothesis-profile all
test-all: test

test-cpu: install-test
	$(PYTEST) --numprocesses 2 --dist worksteal

# The pretend device changes torch for the whole process. Its report is held back until the end.
test-device: install-test
	@if $(BIN)/python -c "import triton" 2>/dev/null; then \
		report=$$($(PYTEST) -p no:cacheprovider tests/device/test_*.py 2>&1); status=$$?; \
		printf '\ntests/device:\n%s\n' "$$report"; exit $$status; \
	else \
		echo "SKIPPED tests/device: Triton is not installed"; test -z "$$TORCHQMM_FORBID_SKIPS"; \
	fi

docs: install-test
	$(BIN)/mkdocs build --strict

lint: install-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[test]"
	touch $@ $(VENV)/.installed
