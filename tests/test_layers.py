"""The crate's modules form layers, and each uses only those before it."""

import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "rust" / "scors-rs" / "src"
LAYERS = ["design", "model", "optim", "methods", "newton", "inference", "estimate"]


def code(path):
    return re.sub(r"//.*", "", path.read_text())


def files(*names):
    return [path for path in SOURCE.rglob("*.rs") if path.relative_to(SOURCE).parts[0] in names]


@pytest.mark.parametrize("name", [p.name for p in SOURCE.iterdir() if p.name != "lib.rs"])
def test_a_module_uses_no_later_one_and_nothing_through_the_root(name):
    later = LAYERS[LAYERS.index(name) + 1 :] if name in LAYERS else LAYERS
    for path in files(name):
        groups = re.findall(r"crate::(\{[^;]*\}|\w+)", code(path))
        used = {word for group in groups for word in re.findall(r"(?:^|[{,]\s*)(\w+)", group)}
        assert not used & set(later), path
        assert not [word for word in used if word[0].isupper()], path


def test_no_method_names_a_family():
    for path in files("design", "optim", "methods", "newton", "inference"):
        assert not re.search(r"Family::[A-Z]", code(path).split("#[cfg(test)]")[0]), path
