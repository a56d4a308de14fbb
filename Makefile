PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Naming both packages gives every command the same features, so dependencies are compiled once.
PACKAGES := --release --locked -p scors-rs -p scors-rs-bindings

.PHONY: bench build demo lint lint-python lint-rust package test test-arm test-python test-rust

demo: build
	$(BIN)/python examples/demo.py

test: test-python test-rust

# With a process on each core, BLAS threads would only spin against each other.
test-python: $(VENV)/test.stamp build
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-rust: build
	cargo test $(PACKAGES)
	target/release/examples/custom_objective

# The crate's tests on the NEON kernels, under emulation. docs/install.md lists what it needs.
# One test of rounding over ten million updates would take many minutes there.
ARM_RUSTC ?= /usr/bin/rustc
test-arm:
	RUSTC=$(ARM_RUSTC) \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64-static \
	cargo test --release --locked -p scors-rs --tests \
		--target aarch64-unknown-linux-gnu --target-dir target/arm -- --skip ten_million

# Options go in BENCH, as in: make bench BENCH="--tables FOLDER --only real sparse"
# adelie asks for NumPy 1, but works with 2.
bench: $(VENV)/bench.stamp build
	$(BIN)/python -m pip install --quiet --no-deps adelie
	cargo run --release --locked -p scors-rs-kernel-benchmarks -- --bench --quiet
	$(BIN)/python benchmarks/run.py $(BENCH)

lint: lint-rust lint-python

lint-rust: build
	cargo fmt --check
	cargo clippy --release --locked --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --release --locked --workspace --no-deps

lint-python: $(VENV)/test.stamp build
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml scors_rs._core

package: $(VENV)/demo.stamp
	scripts/check_package.sh

build: $(VENV)/demo.stamp
	VIRTUAL_ENV="$(CURDIR)/$(VENV)" $(BIN)/maturin develop --release --locked

# Dependency groups need a recent pip.
$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"

$(VENV)/test.stamp $(VENV)/bench.stamp: $(VENV)/demo.stamp

# Installs one of pyproject.toml's dependency groups.
$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
