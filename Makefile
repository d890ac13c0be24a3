PYTHON ?= python3
VENV := .venv
PINS := constraints.txt
BIN := $(VENV)/bin
EXTRAS := dev,broker,bench,docs
INSTALLED := $(VENV)/.installed

.PHONY: accuracy bench install demo docs watch check test fuzz soak starter paths lint floors constraints

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/posl demo

# The demo, kept running so that its page can be watched.
watch: $(INSTALLED)
	$(BIN)/posl demo --keep-running

# The quick loop: no broker, and none of the tests that are marked as slow.
check: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not broker and not slow'

test: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The manual as a site, in build/site. A broken link or anchor fails the build.
docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

accuracy: $(INSTALLED)
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/paths.py

bench: $(INSTALLED)
	$(BIN)/python benchmarks/engine.py
	$(BIN)/python benchmarks/commands.py
	$(BIN)/python benchmarks/pipeline/run.py

# Simulate the patients, and fit the model that the package holds.
starter: $(INSTALLED)
	$(BIN)/python -m posl.simulations.starter.training

# Simulate series of many kinds, and fit the path network that the package holds. `make starter` must follow.
paths: $(INSTALLED)
	$(BIN)/python -m posl.simulations.series

soak: $(INSTALLED)
	PYTHONPATH=tests $(BIN)/python -m soak.run

# Kernels that check their bounds are compiled into a cache of their own, so that ordinary runs never load them.
fuzz: $(INSTALLED)
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/fuzz-kernels POSL_FUZZ_EXAMPLES=5000 $(BIN)/pytest --timeout 0 tests/fuzz

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# `make check` on the lowest releases that pyproject.toml allows. Run it with the oldest supported Python.
# Lint is left out, since mypy would only judge the old releases' annotations.
floors: build/floors.txt
	NUMBA_CACHE_DIR=build/floors/kernels $(MAKE) --assume-old=lint install check VENV=build/floors PINS=$< EXTRAS=dev

build/floors.txt: pyproject.toml
	mkdir -p build
	grep -oE '"[a-z0-9-]+>=[0-9.]+' $< | sed 's/"//; s/>=/==/' > $@

# Pin the newest releases that fit pyproject.toml. Run it with the oldest supported Python, so that the pins suit all.
constraints:
	rm -rf build/pins
	$(PYTHON) -m venv build/pins
	build/pins/bin/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$(EXTRAS)]'
	build/pins/bin/pip list --disable-pip-version-check --format freeze --exclude posl --exclude pip \
		--exclude setuptools > build/pins/constraints.txt
	mv build/pins/constraints.txt constraints.txt
	rm -rf build/pins

$(INSTALLED): pyproject.toml $(PINS)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("posl needs Python 3.11 or newer: make PYTHON=...")'
	@PYTHONPATH=schemas $(PYTHON) -m posl_schemas.platforms
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --disable-pip-version-check --constraint $(PINS) --editable '.[$(EXTRAS)]'
	$(BIN)/python -m posl.precompile
	touch $@
