PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: bench build demo lint package test

demo: build
	$(BIN)/python examples/demo.py

test: $(VENV)/test.stamp build
	cargo test --release --locked -p scors-rs
	cargo run --release --locked -p scors-rs --example custom_objective
	$(BIN)/python -m pytest

# Options go in BENCH, as in: make bench BENCH="--tables FOLDER --only real sparse"
bench: $(VENV)/bench.stamp build
	cargo run --release --locked -p scors-rs-kernel-benchmarks -- --bench --quiet
	$(BIN)/python benchmarks/run.py $(BENCH)

lint: $(VENV)/test.stamp build
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps -p scors-rs
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml scors_rs._core

package: $(VENV)/demo.stamp
	scripts/check_package.sh

build: $(VENV)/demo.stamp
	VIRTUAL_ENV="$(CURDIR)/$(VENV)" $(BIN)/maturin develop --release --locked

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs one of pyproject.toml's dependency groups, which needs a recent pip.
$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
