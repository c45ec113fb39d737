# Needs only Python 3.11+ and make. Everything is installed into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
TEST_TOOLS := $(VENV)/.test-tools
DOCS_TOOLS := $(VENV)/.docs-tools

.PHONY: demo test test-slow lint docs reference bench-tools clean

demo: $(INSTALLED)
	$(BIN)/llrfdiag demo $(ARGS)

# Most tests wait for pulses, so more workers than cores still pays. Compiling first keeps the
# workers and the IOCs that they start from each doing it, and so does keeping bytecode.
# tests/conftest.py orders the files.
test: $(TEST_TOOLS)
	PYTHONDONTWRITEBYTECODE= $(BIN)/python docker/precompile.py
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

test-slow: $(TEST_TOOLS)
	$(BIN)/python docker/precompile.py
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow $(ARGS)

lint: $(TEST_TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(DOCS_TOOLS)
	$(BIN)/mkdocs build

reference: $(INSTALLED)
	$(BIN)/python -m tests.docs.reference

bench-tools: $(INSTALLED)
	$(BIN)/python -m pip install --quiet -e '.[bench]'

clean:
	rm -rf $(VENV) build dist *.egg-info

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "llrfdiag needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(TEST_TOOLS): $(INSTALLED)
	$(BIN)/python -m pip install --quiet -e '.[test,lint]'
	@touch $@

$(DOCS_TOOLS): $(INSTALLED)
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	@touch $@

include $(wildcard tests/*/targets.mk)
