PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable
# On every core, where pip would use one. Like pip, it passes over files that do not compile.
# The packages' own tests are a quarter of their source, and are never imported.
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j 0 -x 'site-packages/.*/tests/' .venv/lib || true

.PHONY: demo test check stub benchmark

demo: .venv/installed
	$(BIN)/ubi-ray demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# After a change to an option or to a command's docstring.
stub: .venv/installed
	$(BIN)/python tools/write_stub.py

# ONLY=solver runs one part; `python -m benchmarks --help` lists them.
benchmark: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) .
	$(COMPILE)
	touch $@

.venv/installed-%: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) '.[$*]'
	$(COMPILE)
	touch $@ .venv/installed
