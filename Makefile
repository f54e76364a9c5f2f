PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What runs under emulation, where all tests would take hours.
SHORT_TESTS := tests/factor/test_ldl.py tests/factor/test_batches.py tests/factor/test_short_columns.py \
	tests/factor/test_indefinite.py tests/ordering/test_orderings.py tests/ipm/test_solver.py tests/faults \
	tests/runtime/test_machines.py::test_without_pymetis_all_else_works_and_the_report_says_what_was_left_out
# What could pass with METIS and fail without it.
METIS_TESTS := tests/commands/test_cli.py tests/comparison/test_breakdown.py tests/plots/test_paper_figures.py \
	tests/studies/test_study.py tests/test_extending.py \
	tests/released/test_promises.py::test_the_python_in_the_released_manual_still_runs \
	tests/ordering/test_unlabelled.py::test_a_large_chain_is_ordered_by_copying_alone \
	tests/faults/test_units_and_proofs.py::test_rows_without_an_interior_whose_entries_are_all_one
QUIETLY := --quiet --disable-pip-version-check --no-compile
INSTALL := $(BIN)/pip install $(QUIETLY) --editable

.PHONY: demo test test-checked test-without-metis test-minimum test-wheel test-arm test-windows test-conda wheel lint full docs fetch experiments quick-experiments

demo: $(VENV)/installed
	$(BIN)/python -m treekkt.demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest

# The tests of the orderings, the factorizations and the bulk reader, with kernels that test every index.
test-checked: $(VENV)/installed-test
	TREEKKT_CHECKED=1 TREEKKT_EXAMPLES=$${TREEKKT_EXAMPLES:-10} $(BIN)/python -m pytest -p no:cacheprovider tests/ordering tests/planning tests/factor tests/formats/mps/test_words.py

# As on Windows, where pymetis has no wheel.
test-without-metis: $(VENV)/installed-test
	TREEKKT_REQUIRE_EXTRAS= PYTHONPATH=$(CURDIR)/tests/without_metis $(BIN)/python -m pytest -p no:cacheprovider $(METIS_TESTS)

# The tests in an environment of their own, with every dependency and extra at its declared minimum.
test-minimum:
	$(PYTHON) -m venv --clear build/minimum
	grep -v requires pyproject.toml | grep -oE '"[a-z0-9-]+>=[0-9.]+' | tr -d '"' | sed 's/>=/==/' | sort -V | \
		awk -F== '!seen[$$1]++' >build/minimum/versions.txt
	build/minimum/bin/pip install $(QUIETLY) --constraint build/minimum/versions.txt '.[test,cholmod,cvxpy,linopy,mpi,mpi-sppy,pyomo]' mpich
	build/minimum/bin/python -m pytest -p no:cacheprovider

# The README's example and the tutorial from the wheel, in a new environment outside the checkout.
test-wheel: wheel
	PYTHON=$(PYTHON) VENV=$(VENV) .ci/try-wheel build/wheel

# A short set of tests on 64-bit ARM Linux, under qemu-user, installed from wheels alone. There pymetis is absent.
test-arm: wheel
	.ci/arm-python build/arm
	rm -rf build/arm/installed
	build/arm/python -m pip install $(QUIETLY) --user --break-system-packages --no-warn-script-location \
		--only-binary :all: "$$(echo build/wheel/*.whl)[test]"
	TREEKKT_EXAMPLES=5 build/arm/python -P -m pytest -p no:cacheprovider $(SHORT_TESTS)

# The same set, the other solvers, the runtime and the README on Windows Python under wine. It needs wine and micromamba.
test-windows: wheel
	PYTHON=$(BIN)/python .ci/windows-python build/windows build/wheel/*.whl
	TREEKKT_EXAMPLES=5 build/windows/python -P -m pytest -p no:cacheprovider $(SHORT_TESTS) tests/decomposition \
		tests/ipm/test_crossover.py tests/runtime tests/test_project.py

# All tests on conda-forge's newest Python, with scikit-sparse 0.5, Ipopt, Julia, gfortran and QTQP. It needs micromamba.
test-conda: wheel
	.ci/conda-python build/conda
	build/conda/run actionlint
	build/conda/run python -m pip uninstall --quiet --yes treekkt
	build/conda/run python -m pip install $(QUIETLY) "$$(echo build/wheel/*.whl)[test,small-peers]" qtqp
	TREEKKT_REQUIRE_PROGRAMS=1 build/conda/run python -P -m pytest -p no:cacheprovider

# From a source archive, so that nothing stale from an earlier build gets in.
wheel: $(VENV)/installed-test
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel --quiet

lint: full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p treekkt

# Adds CHOLMOD, MPI, the peers, the linters and Sphinx. It needs a C compiler and SuiteSparse.
full: $(VENV)/installed-full

# From nothing, as Sphinx warns only about the pages that it reads anew.
docs: $(VENV)/installed-docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/site/.doctrees docs build/site

fetch: $(VENV)/installed
	$(BIN)/treekkt fetch

experiments: full
	$(BIN)/python experiments/run_all.py

quick-experiments: full
	$(BIN)/python experiments/run_all.py --quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[test,small-peers]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[docs]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-full: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[test,cholmod,cvxpy,mpi,peers,lint,docs]' mpich
	@touch $@ $(VENV)/installed $(VENV)/installed-test $(VENV)/installed-docs
