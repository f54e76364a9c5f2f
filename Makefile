PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := runtime model formats graph ordering planning factor solving ipm decomposition adapters toolkit
SOURCES := $(sort $(shell find $(PACKAGES) -name '*.py' -o -name '*.c' -o -name '*.pyi' -o -name '*.json'))
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict --editable

.PHONY: demo test test-checked test-minimum lint full api fetch experiments quick-experiments

demo: $(VENV)/installed
	$(BIN)/python -m treekkt.demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest

# The tests of the orderings, the factorizations and the bulk reader, with kernels that test every index.
test-checked: $(VENV)/installed-test
	TREEKKT_CHECKED=1 $(BIN)/python -m pytest -p no:cacheprovider tests/ordering tests/planning tests/factor tests/formats/test_words.py

# The tests in an environment of their own, with every dependency at its declared minimum.
test-minimum:
	$(PYTHON) -m venv build/minimum
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml >build/minimum/versions.txt
	build/minimum/bin/pip install --quiet --disable-pip-version-check --constraint build/minimum/versions.txt '.[test]'
	build/minimum/bin/python -m pytest -p no:cacheprovider

lint: full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p treekkt

# Adds CHOLMOD, MPI, the peers and the linters. It needs a C compiler and SuiteSparse.
full: $(VENV)/installed-full

api: $(VENV)/installed-test
	$(BIN)/python docs/build_api.py

fetch: $(VENV)/installed
	$(BIN)/treekkt fetch

experiments: full
	$(BIN)/python experiments/run_all.py

quick-experiments: full
	$(BIN)/python experiments/run_all.py --quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A strict editable install links file by file. An edit needs no new install; a file that comes or goes does.
$(VENV)/sources: FORCE | $(BIN)/python
	@echo $(SOURCES) | cmp -s - $@ || echo $(SOURCES) >$@

$(VENV)/installed: pyproject.toml $(VENV)/sources
	$(INSTALL) .
	@touch $@

$(VENV)/installed-test: pyproject.toml $(VENV)/sources
	$(INSTALL) '.[test,small-peers]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-full: pyproject.toml $(VENV)/sources
	$(INSTALL) '.[test,cholmod,cvxpy,mpi,peers,lint]' mpich
	@touch $@ $(VENV)/installed $(VENV)/installed-test

FORCE:
