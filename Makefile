PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable
# On every core, where pip would use one. Like pip, it passes over files that do not compile.
# The packages' own tests are a quarter of their source, and are never imported.
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j 0 -x 'site-packages/.*/tests/' .venv/lib || true

.PHONY: demo test check stub pictures benchmark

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
	$(BIN)/python -m tools.write_stub
	$(BIN)/python -m tools.write_options

# After a change to the reports, the demo or the tutorial. It needs Chromium.
pictures: .venv/installed
	$(BIN)/python -m tools.take_pictures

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
