PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install demo test lint bench bench-full soak

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[ipopt,dask,dev]'
	$(BIN)/python -m mespmodels.solvers.precompile
	$(BIN)/python -m compileall -q mespmodels formulations solvers
	touch $@

demo: $(READY)
	$(BIN)/mesp demo

test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# mypy and import-linter see formulations/ and solvers/ only in the shape that they have once installed.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/shape && mkdir -p build/shape/mespmodels
	ln -s "$(CURDIR)"/mespmodels/* "$(CURDIR)/formulations" "$(CURDIR)/solvers" build/shape/mespmodels/
	cd build/shape && ../../$(BIN)/mypy --strict --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache mespmodels
	cd build/shape && PYTHONPATH=. ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

bench: $(READY)
	$(BIN)/python benchmarks/run.py

bench-full: $(READY)
	$(BIN)/python benchmarks/run.py --full

soak: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/soak.py
