PYTHON ?= python3
BIN := .venv/bin
# A file stays in one process, so that its tests share their fixtures. -rfEs says why a test was skipped.
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -rfEs

.PHONY: demo test test-long test-all lint docs install pins

demo: .venv/.installed
	@$(BIN)/d2p2 demo

# Needs only Python: no other program, no dataset and no network.
test: .venv/.installed-dev
	$(PYTEST) -m "not long"

# The rest: browser, cluster, tracing and slow tests. One that lacks a program skips, and names it.
test-long: .venv/.installed-dev
	$(PYTEST) -m long

test-all: .venv/.installed-dev
	$(PYTEST)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

install: .venv/.installed-dev

pins: .venv/.installed-dev
	$(BIN)/python docker/pin.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv. PyTorch is large, so this takes a few minutes."
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.installed
