ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
INSTALL := bash .ci/install $(BIN)/python
BASELINE ?= 1f7afb8
PYTEST_FLAGS ?= -n auto --maxprocesses 4 --dist worksteal

# A library's module is compiled to bytecode at its first import. Were that not kept, each process would start in triple the time.
unexport PYTHONDONTWRITEBYTECODE

# RUNNABLE stands for what running needs, and READY for that with Dask, the geo extra and the tools of development.
RUNNABLE := .venv/.runnable
READY := .venv/.installed

# Install with these extras, and with `formats` if it can be had for this Python and this processor.
define install
@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "This needs Python 3.11 or later: make PYTHON=...")'
test -x $(BIN)/pip || $(PYTHON) -m venv .venv
@echo "Installing into .venv"
@$(INSTALL) --editable '.[formats$(if $(1),$(comma)$(1))]' 2>.venv/install.log || { \
	$(INSTALL) --editable '.$(if $(1),[$(1)])' && \
	echo "Going on without the formats extra (see .venv/install.log). Some formats of file cannot be read."; }
$(BIN)/python -m compileall -q mespmodels formulations solvers
endef
comma := ,

.PHONY: install tools ipopt demo quick test test-lowest test-newest lint docs tutorials bench bench-full soak

install: tools ipopt

tools: $(READY)

ipopt: $(READY)
	@bash .ci/get-ipopt $(BIN)/python 2>.venv/ipopt.log || echo "Going on without Ipopt (see .venv/ipopt.log)." \
		"Every other back end works. To have it, install micromamba, or Ipopt and pkg-config, as docs/install.md says."

$(RUNNABLE): pyproject.toml
	$(call install,)
	touch $@

$(READY): pyproject.toml
	$(call install,dask$(comma)dev$(comma)docs)
	@$(INSTALL) --editable '.[geo]' 2>.venv/geo.log || \
		echo "Going on without the geo extra (see .venv/geo.log). The files of a GIS cannot be read."
	$(BIN)/python -m mespmodels.precompile
	touch $(RUNNABLE) $@

demo: $(RUNNABLE)
	$(BIN)/mesp demo

# A minute's check before a commit: one case of each test that is not marked slow.
quick: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --quick $(PYTEST_FLAGS)

test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q $(PYTEST_FLAGS)

# Each in an environment of its own, under build/.
test-lowest test-newest:
	PYTHON='$(PYTHON)' bash .ci/other-versions $(@:test-%=%) $(PYTEST_FLAGS)

# mypy and import-linter see formulations/ and solvers/ only in the shape that they have once installed.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/shape && mkdir -p build/shape/mespmodels
	ln -s "$(CURDIR)"/mespmodels/* "$(CURDIR)/formulations" "$(CURDIR)/solvers" build/shape/mespmodels/
	cd build/shape && ../../$(BIN)/mypy --strict --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache mespmodels
	cd build/shape && PYTHONPATH=. ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

# The manual as a site, in build/docs. A broken link or docstring is an error.
docs: $(READY)
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

# Runs the tutorials, and rewrites the output and the pictures that they show.
tutorials: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/pages.py

bench: install
	$(BIN)/python benchmarks/run.py

bench-full: install
	mkdir -p build
	$(BIN)/python benchmarks/run.py --full --against $(BASELINE) --json build/benchmark.json
	$(BIN)/python benchmarks/figures.py build/benchmark.json

soak: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/soak.py
