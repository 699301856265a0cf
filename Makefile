PYTHON ?= python3
VENV ?= .venv
PYTEST_FLAGS ?= -n 2 --dist loadfile
# Each of pytest's workers has one core, so more threads would only wait for each other.
ONE_THREAD = L3PROC_THREADS=1 OPENBLAS_NUM_THREADS=1
BIN = $(VENV)/bin
DEMO = out/demo
LOWEST = .venv-lowest

.PHONY: demo test test-system test-lowest test-slow test-kills test-install test-docker lint score bench docs golden loops pins

demo: $(VENV)/.with-core  ## simulate a global month and process it
	$(BIN)/l3proc simulate -o $(DEMO)/l2
	$(BIN)/l3proc run -i $(DEMO)/l2 -o $(DEMO)/l3 --month 2015-05

test: $(VENV)/.with-dev
	$(ONE_THREAD) $(BIN)/pytest $(PYTEST_FLAGS)

test-system: $(VENV)/.with-dev  ## kills, full disks, other processes, the browser and the docs' examples
	$(ONE_THREAD) $(BIN)/pytest $(PYTEST_FLAGS) -m 'system and not slow'

# Its compiled code is kept apart, or each numba would overwrite the other's.
test-lowest: $(LOWEST)/.installed  ## the two above, on the lowest versions that pyproject.toml allows
	$(ONE_THREAD) NUMBA_CACHE_DIR="$(abspath $(LOWEST))/compiled" $(LOWEST)/bin/pytest $(PYTEST_FLAGS) -m 'not slow'

test-slow: $(VENV)/.with-dev  ## the full-size tests, the next two among them
	$(BIN)/pytest -m slow

test-kills: $(VENV)/.with-dev  ## fifty SIGKILLs at seeded moments
	$(BIN)/pytest -m slow tests/pipeline/test_nothing_lost.py

test-install: $(VENV)/.with-dev  ## install from a wheel and from a git URL, and run outside the checkout
	$(BIN)/pytest -m slow tests/test_install.py

test-docker: $(VENV)/.with-core  ## build the image with buildah and run it; needs root and debootstrap
	PYTHON=$(BIN)/python docker/test.sh

lint: $(VENV)/.with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

score: $(VENV)/.with-core  ## accuracy and honesty, on real data and simulated months
	$(BIN)/python -m benchmarks.score

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks

docs: $(VENV)/.with-core  ## rewrite the config reference from the schema
	$(BIN)/python -m l3proc.pipeline.config.manual docs/reference/config.md

golden: $(VENV)/.with-core  ## renew the pinned products, after a change that is meant to move their numbers
	$(BIN)/python tests/golden/cases.py

loops: $(VENV)/.with-core  ## rewrite the list of the loops that a first run compiles ahead
	$(BIN)/python -m benchmarks.loops l3proc/pipeline/loops.jsonl

pins: $(BIN)/python  ## pin the image's dependencies at their newest versions
	$(BIN)/python docker/pin.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "l3proc needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.$(if $(filter core,$*),,[$*])'
	@touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: \
		--extra dask --extra export --extra remote pyproject.toml -o $(LOWEST)/versions.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) -c $(LOWEST)/versions.txt -e '.[dev]'
	@touch $@
