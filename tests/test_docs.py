"""The code in the manual and the examples runs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCK.findall(page.read_text())), {})


def test_the_demo_is_exact_and_names_its_simd_path(capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"))
    out = capsys.readouterr().out
    assert "SIMD path" in out
    assert float(re.search(r"exact fit +\S+ +(\S+)", out)[1]) < 1e-4


def test_scors_beats_sgd_when_only_values_are_known():
    found = runpy.run_path(str(ROOT / "examples/derivative_free.py"))
    assert found["by_scors"] < found["by_sgd"] / 10
