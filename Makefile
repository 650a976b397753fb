PYTHON ?= python3
BENCH ?= routes serving runs memory
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Or each of the tests' hundreds of processes would compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test floors soak bench lint

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/python demo/tour.py

# One process more than two cores, since many tests wait for a lease or a server.
test: .venv/.dev-installed
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

floors: .venv/.dev-installed
	.ci/floors

soak: .venv/.dev-installed
	SOAK_RUNS=200 $(BIN)/pytest tests/crash/test_soak.py --every-case --capture=no $(ARGS)

# It goes on after a miss, and fails at the end.
bench: .venv/.dev-installed .venv/peers/.installed
	@missed=0; for each in $(BENCH); do $(BIN)/python benchmarks/$$each.py || missed=1; done; exit $$missed

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable .
	@touch $@

.venv/.dev-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev,delta,iceberg,mongo,ray,redis]'
	@touch $@ .venv/.installed

.venv/peers/.installed: benchmarks/peers/requirements.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@
