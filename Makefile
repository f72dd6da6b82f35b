PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: setup demo test lint docs

setup: .venv/.installed

.venv/.library: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.installed: .venv/.library
	$(INSTALL) '.[dev]'
	touch $@

demo: .venv/.library
	$(BIN)/gaussadv demo --out out/demo

test: setup
	$(BIN)/python -m pytest -q --numprocesses 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . out/site
	@echo The site is out/site/index.html
