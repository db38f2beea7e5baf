# Every target sets up what it needs in $(VENV). Only Python is required: the README says which.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
FLOORS = $(VENV)-floors
TEST_EXTRAS = files,plot,custom,solvers,simulate,dask,test
# One test reads its results. With its dependencies, it would hold all the tests at pandas 2.
LIFELINES = lifelines autograd autograd-gamma

.PHONY: demo test test-floors test-conda lint site wheel-check bench

demo: $(VENV)/.has-core
	$(BIN)/pyome fit models/data/finney.csv "Y ~ log(Volume) + log(Rate)" --family binomial

test: $(VENV)/.has-test
	$(BIN)/pytest -q -rfEs -n auto --maxprocesses 4 --dist worksteal

# The tests at the lowest versions that pyproject.toml allows. These have wheels for Python 3.11.
test-floors:
	$(PYTHON) .ci/check_platform.py
	$(PYTHON) -m venv --clear $(FLOORS)
	$(PYTHON) .ci/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/floors.txt \
		--editable ".[$(TEST_EXTRAS)]"
	$(FLOORS)/bin/pytest -q -rfEs -n auto --maxprocesses 4 --dist worksteal

# The solver's tests on the official cyipopt, installed as docs/installing.md says.
test-conda:
	micromamba create --yes --quiet --prefix $(abspath $(VENV))-conda --channel conda-forge \
		cyipopt cloudpickle formulaic pandas pyomo rich "scipy>=1.17" threadpoolctl pip
	$(VENV)-conda/bin/python -m pip install --quiet --no-deps --editable .
	$(VENV)-conda/bin/python -m pip install --quiet pytest hypothesis statsmodels sympy
	$(VENV)-conda/bin/python -m pytest -q -rfE tests/solvers tests/test_references.py

site: $(VENV)/.has-lint
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-install

bench: $(VENV)/.has-bench
	# pyGAM asks for an older SciPy than pyome does, and works with ours.
	$(BIN)/python -m pip install --quiet --no-deps pygam progressbar2 python-utils
	for script in peers shares growth tariff storage startup simulation_cost smooths mixed_models partitions; do \
		$(BIN)/python benchmarks/$$script.py || exit; done

$(BIN)/python:
	@$(PYTHON) .ci/check_platform.py
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: EXTRAS =
$(VENV)/.has-test: EXTRAS = [$(TEST_EXTRAS)]
$(VENV)/.has-lint: EXTRAS = [$(TEST_EXTRAS),lint,docs]
$(VENV)/.has-bench: EXTRAS = [files,simulate,dask,bench]
$(addprefix $(VENV)/.has-,core test lint bench): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(EXTRAS)"
	$(if $(findstring test,$(EXTRAS)),$(BIN)/python -m pip install --quiet --no-deps $(LIFELINES))
	touch $@
