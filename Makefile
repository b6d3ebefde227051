PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-slow test-lowest lint bench gpu-check validate reference pictures system-packages clean

demo: $(VENV)/.product
	$(BIN)/zth sweep studies/gan-packaged.toml -o out/gan-packaged.h5
	$(BIN)/zth report out/gan-packaged.h5 -o out/gan-packaged.html

test: $(VENV)/.tools system-packages
	$(PYTEST) --dist loadfile -m 'not slow'

test-slow: $(VENV)/.tools system-packages
	$(PYTEST) --dist worksteal -m slow

# Every test, in an environment of its own that has each dependency at its lower bound.
test-lowest:
	@mkdir -p out
	sed -n 's/#.*//; s/\[[a-z]*\]>=/>=/; /^requires-python/!p' pyproject.toml \
	    | grep -oE '[a-z][a-z0-9-]*>=[0-9.]+' | sed 's/>=/==/' | sort -u > out/lowest.txt
	$(MAKE) --keep-going test test-slow VENV=.venv-lowest PINS='--constraint out/lowest.txt'

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.tools
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m tests.benchmarks $(ONLY)

# It installs nothing, so that it runs offline: in .venv if there is one, and else with $(PYTHON).
gpu-check:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m tests.benchmarks.backends

validate: $(VENV)/.tools
	$(BIN)/python -m tests.validation $(ONLY)

# Writes the results beside each study again: make reference ONLY=tests/reference/layered-cube.toml
reference: $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.oracle.references $(ONLY)

pictures: $(VENV)/.tools system-packages
	$(BIN)/python -m tests.manual.pictures

system-packages:
	@sh .ci/system-packages

clean:
	rm -rf $(VENV) .venv-lowest out .kernel_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PINS) --editable '.[test,lint]'
	@touch $@ $(VENV)/.product
