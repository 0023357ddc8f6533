"""The manual's code runs, its links lead somewhere, and its reference is current."""

import re
import runpy
import sys
from pathlib import Path

import launch
import pytest

import p2px

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def test_the_readmes_script_prints_gelfands_fold(mpirun, tmp_path):
    output = mpirun(2, "\n".join(blocks(ROOT / "README.md", "python"))).stdout
    assert float(output.split()[0]) == pytest.approx(6.808124423, abs=1e-5)
    assert (tmp_path / "bratu.png").stat().st_size


@pytest.mark.slow
def test_the_tutorial_shows_what_it_says(mpirun, tmp_path):
    script = "\n".join(blocks(ROOT / "docs" / "tutorial.md", "python"))
    script += """
assert np.allclose([point["lam"] for point in trivial.special], [1, 4])
assert np.isclose(p2px.normal_form(onset).curvature, -1.5 / np.pi)
assert np.isclose(positive.folds[0]["lam"], 1 - 9 / 40, atol=2e-3)  # to leading order
assert [point.unstable for point in positive.targets] == [1, 0]
assert np.isclose(folds[0]["gamma"], 0.4) and len(weak.folds) == 1
assert len(diagram.branch_points) == 2
"""
    mpirun(2, script, timeout=300)
    launch.run([sys.executable, "-m", "p2px", "report", "tutorial-run"], timeout=120, cwd=tmp_path)
    assert (tmp_path / "tutorial.png").stat().st_size


def test_the_api_reference_is_that_of_the_docstrings():
    writer = runpy.run_path(str(ROOT / "scripts" / "write_api.py"))
    assert writer["PAGE"].read_text("utf-8") == writer["page"]()
    listed = " ".join(writer["SECTIONS"].values()).split()
    assert {*listed, "plot", "domains"} == set(p2px.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, target
