# `make demo` and `make test` set up .venv with the versions in constraints.txt first.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= -n auto
INSTALL = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-oldest lint

demo: $(VENV)/.installed
	$(VENV)/bin/itd demo

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n auto

# With every dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n 's/^    "\([A-Za-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)-oldest/oldest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/oldest.txt --editable '.[dev]'
	$(VENV)-oldest/bin/pytest $(TESTS)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.installed
