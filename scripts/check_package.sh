#!/usr/bin/env bash
# Builds dist/, and uses what is committed as a user would: from the wheel, from a git URL, and as a
# Rust dependency. Run it by `make package`.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# One folder for every build, so that the dependencies are compiled once.
export CARGO_TARGET_DIR="$root/target"

# The first block of a language in a Markdown file.
first_block() {
  awk -v open="\`\`\`$1" '$0 == open { inside = 1; next } inside && $0 == "```" { exit } inside' "$2"
}

cd "$root"
rm -rf dist
.venv/bin/maturin sdist --out dist
.venv/bin/python -m pip wheel --quiet --no-deps --no-cache-dir --wheel-dir dist dist/*.tar.gz
cargo package --locked -p scors-rs

cd "$scratch"
first_block python "$root/README.md" > readme.py
for source in "$root"/dist/*-abi3-*.whl "git+file://$root"; do
  "$root/.venv/bin/python" -m venv --clear clean
  clean/bin/python -m pip install --quiet --no-cache-dir "$source" statsmodels
  clean/bin/python readme.py
done

cargo new --quiet --vcs none user
cd user
cargo add --quiet --path "$root/rust/scors-rs"
first_block rust "$root/docs/rust.md" > src/main.rs
cargo run --quiet --release
echo "Every install works."
