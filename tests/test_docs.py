"""The code in the manual and the examples runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), {})


def test_the_demo_is_exact_and_names_its_simd_path(capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"))
    out = capsys.readouterr().out
    assert "SIMD path" in out
    assert float(re.search(r"exact fit +\S+ +(\S+)", out)[1]) < 1e-4
    assert float(re.search(r"scors-rs, one pass +\S+ +(\S+)", out)[1]) < 0.1
    streamed, _, exact, error = map(float, re.search(r"health\[poor\](.*)", out)[1].split())
    assert abs(streamed - exact) < error / 2


def test_merged_streams_read_a_dask_frame_once_and_match_the_exact_fit():
    found = runpy.run_path(str(ROOT / "examples/dask_one_pass.py"))
    merged, exact = found["merged"], found["exact"]
    assert found["reads_to_merge"] == found["frame"].npartitions
    assert merged.coef_names_.tolist() == exact.coef_names_.tolist()
    assert max(abs(merged.coef_ - exact.coef_) / exact.standard_errors_[1:]) < 0.3
    assert merged.standard_errors_ == pytest.approx(exact.standard_errors_, rel=0.1)


def test_scors_beats_sgd_when_only_values_are_known():
    found = runpy.run_path(str(ROOT / "examples/derivative_free.py"))
    assert found["by_scors"] < found["by_sgd"] / 10


def quick(script, *options):
    command = [sys.executable, ROOT / "examples" / script, "--quick", *options]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


def figures(report, label):
    """The numbers in the last line of a table that begins with `label`."""
    line = [line for line in report.splitlines() if line.startswith(f"| {label} |")][-1]
    return [float(cell) for cell in line.split("|")[2:] if cell.strip()]


def test_scors_reaches_its_limit_law_with_a_valid_step(tmp_path):
    report = quick("scors_paper.py", "--out", tmp_path)
    uniform, _, _, *dense = figures(report, "n × mean squared error")
    assert [uniform, *dense] == pytest.approx(figures(report, "its predicted limit")[:3], rel=0.25)
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_streaming_newton_is_near_the_exact_estimator(tmp_path):
    report = quick("streaming_newton_paper.py", "--out", tmp_path)
    # The quick study has so few runs that its ratios lie between 0.7 and 1.5.
    assert max(figures(report, "default Newton")) < 2
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_scors_fits_a_simulator_in_fewer_evaluations_than_whole_passes_take():
    report = quick("simulator.py")
    assert figures(report, "SCORS") < figures(report, "L-BFGS, finite differences")


def test_intervals_by_random_scaling_cover():
    shares = re.findall(r"(\S+)%", quick("interval_coverage.py"))
    assert [float(share) for share in shares] == pytest.approx([94] * 3, abs=7)


def test_the_study_of_pooled_streams_runs():
    distances = re.findall(r"% \| (\S+) \|", quick("stream_accuracy.py"))
    assert len(distances) == 9
    assert max(map(float, distances)) < 1


def test_clustered_and_negative_binomial_intervals_cover():
    report = quick("cluster_coverage.py")
    shares = re.findall(r"(?:cluster, \w+|negative binomial) \| (\S+)%", report)
    assert [float(share) for share in shares] == pytest.approx([94] * 6, abs=6)
