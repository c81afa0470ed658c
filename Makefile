PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Python 3.11 gets PyMC 5, and later Pythons get PyMC 6.
ifeq ($(shell $(PYTHON) -c 'import sys; print(sys.version_info >= (3, 12))'),True)
OTHER_PYTHON ?= python3.11
OTHER_PINS := 'pymc<6' 'arviz<1' 'pandas<3'
else
OTHER_PYTHON ?= python3.12
OTHER_PINS := 'pymc>=6' 'arviz>=1' 'pandas>=3'
endif

.PHONY: demo test test-slow lint test-other-stack test-floors fuzz wheel-check notebooks docs validate bench

demo: $(VENV)/.installed
	$(BIN)/bayesnuis demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-other-stack:
	$(MAKE) test PYTHON=$(OTHER_PYTHON) VENV=$(VENV)-other PINS="$(OTHER_PINS)"

test-floors:
	$(MAKE) test VENV=$(VENV)-floors PINS="$$($(PYTHON) .ci/floors.py | xargs)"

fuzz: $(VENV)/.installed-dev
	FUZZ_EXAMPLES=$(or $(EXAMPLES),10000) $(BIN)/pytest -n 2 tests/test_fuzz.py

wheel-check: $(VENV)/.installed
	$(BIN)/python .ci/check_wheel.py

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/rerun.py $(ONLY)

docs: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	$(BIN)/mkdocs build --quiet
	@echo "To read and search it: $(BIN)/mkdocs serve"

validate: $(VENV)/.installed
	$(BIN)/python benchmarks/validate.py $(ONLY)

bench: $(VENV)/.installed-dev
	for name in $(or $(ONLY),import reading release scaling planning cluster_trial time_to_event interference pairwise lago working_models stepped_wedge pymc); do \
		OMP_NUM_THREADS=1 $(BIN)/python benchmarks/$${name}_speed.py || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayesnuis needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing bayesnuis and PyMC into $(VENV); the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PINS)
	@touch $@ $(VENV)/.installed
