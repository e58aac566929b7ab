PYTHON ?= python3
BIN := .venv/bin
OLDEST := build/oldest
MACHINE ?= $(shell uname -sm)
ifeq ($(MACHINE),Darwin x86_64)
$(info The pinned Numba and Ray have no wheels for Intel Macs, so this takes the last versions that do.)
VERSIONS := --only-binary :all: --no-binary bfray 'numba<0.63'
else
VERSIONS := --constraint constraints.txt
endif
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python $(VERSIONS)

.PHONY: install demo test test-oldest lint bench pins

install: .venv/.has-s3

demo: install
	$(BIN)/bfray run sweeps/quickstart.toml

test: .venv/.has-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not long"

# Every dependency at its lower bound. Ray and MLflow of that age need an older click and SQLAlchemy.
test-oldest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	sed -nE 's/^    "([a-z0-9-]+)[][a-z]*>=([0-9.]+).*/\1==\2/p' pyproject.toml >$(OLDEST)/pins.txt
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(OLDEST)/bin/python \
		--constraint $(OLDEST)/pins.txt --editable '.[dev]' 'click<8.2' 'sqlalchemy<2.1'
	$(OLDEST)/bin/pytest --numprocesses 2 --dist worksteal $(ONLY)

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# `make bench ONLY=rounds` runs one part.
bench: .venv/.has-dev .venv/.has-bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

pins: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header \
		--no-annotate pyproject.toml --output-file constraints.txt

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable '.[$*]'
	@touch $@
